"""The observation operator C: each kind of data gives the paper's α̂ and β̂ for an ellipse."""
