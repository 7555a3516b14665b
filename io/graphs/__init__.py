"""Assembly graphs: GFA, coverage tables, STRONG's folders, and the walks that a strain can take."""
