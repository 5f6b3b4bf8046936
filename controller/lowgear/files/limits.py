"""How much a file may ask of Lowgear. Each limit lies well above real use."""

FILE_BYTES = 64 * 2**20
NESTING = 20
VALUES = 10_000_000  # in one file, with every YAML alias expanded
SERVERS = 200_000  # with every pool expanded
APPLICATIONS = 20_000
BALANCERS = 1000
PLACEMENTS = 5_000_000  # pairs of a server and an application that it may host
CORES = 4096
WORKERS = 1_000_000
HEADROOM = 1000  # as a share of the traffic
NAME_LENGTH = 200
STEPS = 1000  # of one server's speeds, and of its power table
SMALLEST, LARGEST = 1e-30, 1e30  # keeps powers and products of numbers finite
TRACE_REQUESTS = 20_000_000  # in all the traces of one fleet
RATE_GAP_DAYS = 31  # between two rows of rates
LINE_LENGTH = 2**20  # of a trace or a log
