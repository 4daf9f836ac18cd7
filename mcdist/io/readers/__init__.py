"""Reading other tools' chains."""
