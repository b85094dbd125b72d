"""`inject`: repeat a spectrum's analysis with skies of known power added to the visibilities."""
