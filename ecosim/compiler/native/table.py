"""The table of 64-bit words through which Python hands machine code its arguments."""

# The number of lanes, of lanes in a block and of blocks, and the scratch space for each move. A
# thread takes whole blocks, and each block has its own partial reductions, so the number of threads
# cannot change a result. The last block takes the remainder.
LANES, BLOCK, BLOCKS, ROOM = 0, 1, 2, 3
# The addresses of the arrays that hold several values. The state and the memory change places with
# their successors at each step, and the record moves on by STRIDE numbers.
STATE, NEXT_STATE, MEMORY, NEXT_MEMORY, BEFORE, RECORD, STRIDE = range(4, 11)
# The addresses of the partial and the finished reductions, and of a flag for each lane that fails.
PARTIALS, REDUCED, FLAGS = 11, 12, 13
#: If all states are kept one after another, the numbers in each. Otherwise 0.
TRAIL = 14
#: From here on come the slots of other values.
FIRST_FREE = 15
