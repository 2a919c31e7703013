"""What a case is made of: keys, formulas, states and the sections that every case has."""
