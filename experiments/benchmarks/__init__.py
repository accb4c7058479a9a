"""Speed, accuracy and calibration, each beside a peer in the same run."""
