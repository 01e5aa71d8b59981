"""The test of ``calibrate`` on images drawn by GalSim, beside AnaCal and REGAUSS."""
