"""What flow and track readers share: text, tables, units, dates, limits and options."""
