"""The shape and the response to shear of one isolated object, from its stamps."""
