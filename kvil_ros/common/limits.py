"""The largest input that is read. Each is far above real use, and is checked before memory is allocated."""

MAX_FRAMES = 200_000
MAX_POINTS = 10_000  # per object
MAX_IMAGE_SIDE = 8192  # pixels
MAX_TEXT_BYTES = 64 * 2**20
MAX_UNPACKED_BYTES = 2 * 2**30  # a tracks file, a skill or an object model
MAX_RECORD_BYTES = 2**30  # one message or chunk of a bag, or one image file
MAX_UNPACKED_BAG_BYTES = 200 * 2**30  # a bag file that is compressed as a whole
MAX_ZIP_BYTES = 20 * 2**30  # what a ZIP file of a recording unpacks to
MAX_ZIP_MEMBERS = 4 * MAX_FRAMES
MAX_REPEATS = 1000  # laps that a goal may ask for
