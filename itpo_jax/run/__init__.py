"""Says what a trained run is: its record, summary, settings, presets, stages and weights."""
