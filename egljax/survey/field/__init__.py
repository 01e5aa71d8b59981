"""``egljax field``: a fit for each object, in every exposure that sees it."""
