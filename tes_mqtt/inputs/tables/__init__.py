"""Reading any table: its cells, header, numbers, dates and time zones."""
