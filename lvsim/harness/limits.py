"""The largest study that lvsim accepts. Anything beyond is taken for a slip of the keyboard."""

MAX_CELLS = 10_000
MAX_METHODS = 100
MAX_REPLICATIONS = 10_000_000
MAX_FITS = 100_000_000
MAX_WORKERS = 1024
MAX_SHARDS = 100_000
MAX_STUDY_BYTES = 1 << 20
MAX_TIME_LIMIT = 1_000_000  # seconds

# A fit is given up when it has killed this many workers, the last with nothing else in flight.
DEATHS_ALLOWED = 3
DEATH = f"The worker died in this fit {DEATHS_ALLOWED} times: a crash, or too little memory."
