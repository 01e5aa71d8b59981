"""From observations to the rows of a catalogue, and what its columns are."""
