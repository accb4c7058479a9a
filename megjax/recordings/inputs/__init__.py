"""Opening a recording: its channels, its times and its faults."""
