"""What a cell's place adds to the flow: round geometry, solids, gravity, fields and shores."""
