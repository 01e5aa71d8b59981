from egljax.cli.process import lasting_objects as lasting_objects  # MOVED
