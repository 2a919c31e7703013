"""What a run leaves behind: snapshots, tables, the console and pictures."""
