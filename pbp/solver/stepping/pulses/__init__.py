"""Finding the times at which a side or a source changes too fast for an ordinary step."""
