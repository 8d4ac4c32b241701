"""The colours of all pictures, and of the explorer, which needs no Matplotlib."""

# Okabe and Ito's colours, which colour-blind people can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
FILLS = ("#9CC8E3", "#F5D48F", "#A3DBC6", "#E3B9D2", "#BBBBBB", "#F0F0F0", "#8C8C8C")
TRAJECTORY, SEPARATRIX = COLOURS[2:4]
