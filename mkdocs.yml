site_name: mcdist
site_description: Monte Carlo on one core or a cluster, with the same bits and honest error bars
site_dir: build/site
use_directory_urls: false
hooks: [scripts/manual/hooks.py]
watch: [README.md, examples, mcdist]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Coming from another tool: coming-from.md
  - Whole examples:
      - A simulation study: studies.md
      - A queueing model: queue.md
      - A Bayesian model: bayesian.md
      - A lattice model: lattice.md
      - A risk tail: risk.md
  - Running:
      - Running jobs: running.md
      - Stores and clusters: clusters.md
      - Sweeps: sweeps.md
      - Repeatability: repeatability.md
      - Faster draws: faster-draws.md
      - Testing streams: testing-streams.md
      - Other tools' chains: other-tools.md
      - Pictures: pictures.md
  - Statistics:
      - Checks: checks.md
      - Findings: findings.md
      - Variance reduction: methods.md
      - Importance sampling: importance.md
      - Resampling: resampling.md
      - Distributions: distributions.md
      - Missing mass: missing-mass.md
      - Samplers: samplers.md
      - PyMC, NumPyro and JAX: models.md
      - Annealing: annealing.md
      - Sequential Monte Carlo: smc.md
      - Writing a kernel: writing-a-kernel.md
  - Measurements:
      - Speed: benchmarks.md
      - Calibration: calibration.md
  - Reference:
      - Conventions: api.md
      # The hook makes the pages under reference/ and examples/.
      - mcdist: reference/mcdist.md
      - mcdist.kernels: reference/kernels.md
      - mcdist.methods: reference/methods.md
      - mcdist.models: reference/models.md
      - mcdist.plot: reference/plot.md
      - mcdist.variates: reference/variates.md
      - Commands: reference/commands.md
      - Examples: examples/index.md
      - Lookup tables: lookup.md
      - Store format: store-format.md
      - Architecture: architecture.md
not_in_nav: |
  /examples/
  /licence.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the theme's own come from another host
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default}
    - {media: "(prefers-color-scheme: dark)", scheme: slate}
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The anchors that a repository's viewer makes, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search:
      separator: '[\s\-_.,()=]+'
  - mkdocstrings:
      custom_templates: scripts/manual/templates
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [scripts/manual/defaults.py]
            filters: ["!^_"]
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
