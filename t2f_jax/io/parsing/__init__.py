"""What the readers of fields and of tracks share: text, tables, units, dates, limits and options."""
