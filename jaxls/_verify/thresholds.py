"""The thresholds of the check, each with its reason.

A *margin* is the least change in f that means anything, and a *reach* is how far a variable could
plausibly move. docs/check.md defines both.
"""

# Noise

VALUE_ULPS = 4  # f is seldom computed better than this
NEIGHBOURS = 4  # at 16, 8, 4 and 2 units of rounding: enough to change it, and too few to bend f
FARTHEST_NEIGHBOUR = 1 / 256  # relative. In 16 bits, a few units of rounding are a long way.
NOISE_MARGIN = 4  # times the largest noise seen, as x was chosen for having a low value
SWAMPED = 1 / 64  # noise over this share of a quantity leaves it under two digits

# Scales

# f feels a direction if one reach along it would raise f by this many margins. Where an
# exponential tail sinks into the noise, the figure is (log ε)²: about 1,300 in float64.
FELT = 2048
# Of f at the start's scale: a sum's rounding in float64, squared. With float32's, a start far too
# large would mislead.
NEGLIGIBLE = (16 * 2.0**-52) ** 2
HEADS_FOR_ZERO = 1 / 8  # of x: Newton's step covers 1/(k − 1) of the way to the minimum of xᵏ
LEADING = 1 / 16  # a variable is named if it moves this much, compared with the one that moves most

# Curvature

MAX_AXES = 150  # unknowns. Up to here, n products cost about what two iterative solves would.
# A pivot under this share of its coupling to another row waits for that row, as in the method of
# Bunch and Kaufman. Otherwise a saddle's way down would be nearly all along the flat row.
PIVOT = 1 / 16
SAME_SCALE = 16  # a random estimate cannot tell diagonals within this factor apart
CAME_BACK = 1 / 16  # a push has returned when this share of it is left
# Conjugate gradients need a few times n products to meet the weakest curvature. A solve spends
# that, up to this many, before it calls a search for it unfinished.
THOROUGH_PRODUCTS = 4000

# The model

# The slope after Newton's step may miss the model's by this share, and the steps still converge.
FOLLOWS = 1 / 2
# Near a minimum it misses by far less than this, but at an inflection by 1/4 and on a tail by 1/e.
FOLLOWS_CLOSELY = 1 / 8

# Scans

FLAT = 8  # margins. A smaller change is no response.
# Margins. With one threshold, sides that rise by 7 and by 9 would be one flat side and one that
# rose, as on a plateau. So a plateau needs a change under `FLAT` on one side and a rise over this.
RISEN = 64
GROWTH = 4  # of the distance, which loses at most half of a parabola's fall
FARTHEST = 4  # reaches. It is over 1, so that a variable that has run far is carried back past 0.
# A variable that f does not feel at all has no scale of its own, so its reach may be far too short.
FARTHEST_UNFELT = 4096
LOCAL = 1 / 64  # of a reach: a distance over which a smooth f is close to its leading term
MAX_SAMPLES = 64  # on a line. By `GROWTH`, that spans the square of the precision of float64.
TWIN = 1 / 256  # a change is measured again where it should have grown by this share
AGREES = 1 / 4  # two estimates of one slope or change agree within this share

# Edges

BISECTIONS = 24  # a solve may have overshot an edge, or leapt into a well, a million times too far
# Three decay lengths in from an edge, an exponential has the same one. That of a hinge of power k
# has grown by 1 + 3/k, which is over `SHARP` for any k up to 7.
INWARD = 3
SHARP = 1.4

# Valleys and kinks

# From station to station. Under 2, so that the tangent never carries a variable like 1/x to 0.
STRIDE = 1.75
MAX_STATIONS = 64  # on a side: enough for a tail like 1/x to fall from f to its rounding
LEVEL_STATIONS = 3  # with no change in f, after which a side is level. They span a factor of 5.
# On a tail like 1/x, each fall is 1/STRIDE of the last. Toward a minimum it is under 1/STRIDE².
STEADY = 0.45
MAX_POWER = 4  # of the leader. A variable that seems to go as a higher one is only passing near 0.
FAR_GROWN = 64  # times its start. A solve seldom carries a variable this far along a redundancy.
CORRECTIONS = 24  # evaluations at a station. From a tangent, Newton's method needs about five.
ALIGNED = 1 / 4  # a kink is one variable's if no other's slope jumps by this share of its own

# The solve

# Steps before the first look at a solve that makes no claim. Most solves end sooner, and the looks
# come twice as far apart each time, so they cost a bounded share.
LONG_SOLVE = 128
QUICK_WAIT = 8  # times as long with no inquiry, where a look into a valley ends the solve
# Of the digits of f. A solve has stopped falling if doubling its steps would keep this share.
STOPPED_DIGITS = 2 / 3
# Rounds that may find a lower point without the quadratic model. A smooth f needs a few for each
# saddle or plateau that it leaves, but among kinks there is always another small fall.
MAX_SCANS = 32
TIGHTEN = 8  # shortens the steps that make a claim, after one that Newton's step could not mend
