"""The experiments of Nakajima & Bernstein (2006), section 5, which ``egljax reproduce`` runs."""
