from egljax.data.screening import Problem as Problem  # MOVED
from egljax.data.screening import in_words as in_words  # MOVED
