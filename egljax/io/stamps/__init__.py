"""Files of stamps: plain FITS and MEDS."""
