"""Tables as people save them. csv.Sniffer and pandas guess one dialect from the top of a file, so title rows mislead
them, and they take 1,234 for a number without a word."""
