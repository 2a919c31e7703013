"""A rank's cells: where they are stored, who owns which array, and which batches sleep."""
