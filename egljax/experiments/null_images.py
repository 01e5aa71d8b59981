from egljax.experiments.null_rates import IMAGE_CASES as CASES  # noqa  # MOVED
from egljax.experiments.null_rates import write_cases as write_cases  # MOVED
