"""From a catalogue to science."""
