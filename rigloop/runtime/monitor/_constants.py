"""Every constant of the monitor. docs/monitor.md gives the case that each one guards."""

# The reading. It has moved once it is outside a band about its mean.
NOISE_MEMORY = 50  # samples in the averages that describe the noise
SIGNIFICANT = 5.0  # the band, in standard deviations of the noise
LEAST_MOVE = 0.005  # the least band, as a share of the span
CONFIRM = 3  # scans that a move, a jump or a gap must last
LEAST_SPIKE = 0.05  # the smallest spike, as a share of the span

# A frozen reading.
FLICKER = 2.5  # a change counts as noise only above this many steps of the sensor
LEAST_NOISE = 1e-5  # a change counts as noise only above this share of the span
NOISY_SHARE = 0.2  # a sensor is noisy if at least this share of its changes are noise
FROZEN_AFTER = 10  # it is frozen once it is constant for the usual time of this many such changes
LONGEST_HOLD = 120.0  # seconds for which a sensor may hold its value, as after a lost echo

# The tank model. Times are in settling times.
GAIN_ERROR = 2.0  # the actuator may be this many times stronger or weaker than the model
LEAST_ANSWER = 1 / 3  # the share of a modelled move that a working sensor shows at least
UNKNOWN_LAG = 0.1  # the lag that the actuator and the sensor may have beyond the model's
RESPONSE = 0.3  # the time in which a working sensor answers a move of the output
BLOCK = 0.04  # the model is compared with means over this time
HEADROOM = 0.8  # the share of the way to the trip that the level may go unseen
MOST_UNSEEN = 0.35  # the share of the span that the level may go unseen
VISIBLE = 4.0  # a working sensor is sure to show a change of this many bands
MATCH_MEMORY = 10.0  # the longest window in which the reading is matched with the model
MATCH_T = 5.5  # the least t statistic of a match

# The output, as shares of its range or of its full flow.
LARGE_MOVE = 0.25  # a move of the output that a working sensor must show
CREEP = 0.02  # the smallest drift of the output that is suspect
CREEP_STAGES = 4  # the stages in which a drift must come; a step of the load has fewer
TEST_STEP = 0.1  # the least step of a sensor test
PATIENCE = 3.0  # response times to wait for a verdict that no model or test supports

# Warnings.
LEAK = 1.75  # a flow of this many times the usual one is a leak
UNEXPLAINED_RISE = 0.15  # a rise that is too large to ignore, as a share of the span
REPEAT = 30.0  # an event that comes again within this many settling times is a repeat
