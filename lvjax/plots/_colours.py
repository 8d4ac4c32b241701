"""The colours of all figures. The explorer uses them too, so this module needs no Matplotlib."""

# Okabe and Ito's colours, which colour-blind people can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000")
# Pale colours for areas. Maps of regimes index them by `RegimeCode`, so their order matters.
FILLS = ("#9CC8E3", "#F5D48F", "#A3DBC6", "#E3B9D2", "#BBBBBB", "#F0F0F0", "#8C8C8C")
# The indices in `FILLS`, by name.
BLUE, ORANGE, GREEN, PINK, GREY, PALE_GREY, DARK_GREY = range(len(FILLS))
# In a phase plane, the first two colours are taken by the nullclines.
TRAJECTORY, SEPARATRIX = COLOURS[2:4]
