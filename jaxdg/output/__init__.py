"""Files, plots and tables. Nothing here is imported until it is used."""
