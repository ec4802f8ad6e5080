"""The table of 64-bit words through which Python hands a kernel its arguments."""

# The addresses of the state that is read, of the one that is written, and of the one at the start
# of the generation.
SOURCE, TARGET, BEFORE = 0, 1, 2
# Patches lie in rows, of which the last may be short. A block is HEIGHT rows: the share of a thread
# is whole blocks, and each block has its own sums, so the number of threads cannot change a total.
SIZE, ROWS, COLUMNS, HEIGHT, BLOCKS = 3, 4, 5, 6, 7
# The addresses of the parameters that are numbers, of the blocks' sums, and of the totals, which
# move on by STRIDE numbers at each step.
NUMBERS, SUMS, TOTALS, STRIDE = 8, 9, 10, 11
# The number of census plots, and the addresses of where each starts in the list of their positions.
PLOTS, PLOT_STARTS, PLOT_POSITIONS = 12, 13, 14
#: The bits of the number.
INFINITY = 15
#: From here on come the addresses of arrays, and the sizes that go with them.
FIRST_FREE = 16

#: In place of the number of a pass: whole steps, or only the census.
WHOLE_STEPS, CENSUS = -1, -2
