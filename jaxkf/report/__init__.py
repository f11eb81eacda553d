"""What a person reads of an analysis: a verdict, plots, tables and one HTML page, and the files that hold them."""
