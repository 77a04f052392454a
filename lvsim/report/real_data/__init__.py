"""The report of an analysis of real data: frames in; text, tables, figures and a page out."""
