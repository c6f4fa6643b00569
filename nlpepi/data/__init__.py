"""From a table to Data: cells, dates, numbers, reporting periods, downloads."""
