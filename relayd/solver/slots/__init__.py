"""The running of a slot: its inputs, its blocks of rows, its limits and its counts."""
