"""What a whole image holds beside the lensed sky: found, and then subtracted or masked."""
