"""What the methods that give a posterior share: emulate the ensemble, then calibrate."""
