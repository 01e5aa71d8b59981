from egljax.batch.minibatches import Phase as Phase  # MOVED
from egljax.batch.minibatches import phases as phases  # MOVED
