// Filtering and sorting of the table. The page reads well without them.
const body = document.querySelector("tbody");
const rows = [...body.rows];
const heads = [...document.querySelectorAll("th")];
const filter = document.getElementById("filter");
const words = new Intl.Collator(undefined, { numeric: true });

filter.hidden = rows.length < 10;
filter.addEventListener("input", () => {
  const wanted = filter.value.trim().toLowerCase();
  for (const row of rows) {
    const labels = [...row.querySelectorAll(".word")].map((cell) => cell.textContent);
    row.hidden = !labels.join(" ").toLowerCase().includes(wanted);
  }
});

heads.forEach((head, column) => head.addEventListener("click", () => {
  const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  heads.forEach((other) => other.removeAttribute("aria-sort"));
  head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const keyed = rows.map((row) => {
    const text = row.cells[column].textContent;
    return { row, text, number: Number(text.replaceAll(",", "").replace("inf", "Infinity")) };
  });
  // Unknown numbers go last in either direction.
  keyed.sort((a, b) => isNaN(a.number) - isNaN(b.number)
    || sign * (a.number - b.number || words.compare(a.text, b.text)));
  body.append(...keyed.map((item) => item.row));
}));
