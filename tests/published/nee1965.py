"""Nee (1965): waiting-time tails under priorities, and the 24 cases of the 473-L study."""

from tests.published import Expected, PublishedCase, table

# P(wait <= t) for the lower of two non-preemptive priorities at an M/M/1 queue with mean service
# time 1. `high` and `low` are the arrival rates. The report only plots these (Figs. III-1 to
# III-6), so the values were computed from its Eq. 11.
_WAIT_TAILS = """
high   low    t1   within_t1  t2   within_t2
0.01   0.09   1.1  0.9626476  3.4  0.9950913
0.02   0.08   1.1  0.9624535  3.4  0.9948686
0.05   0.05   1.2  0.9649918  3.5  0.9946231
0.09   0.01   1.2  0.9641656  3.7  0.994528
0.02   0.18   1.3  0.9284341  3.8  0.9895484
0.04   0.16   1.3  0.9275651  3.9  0.9894286
0.1    0.1    1.4  0.9301512  4.2  0.988895
0.18   0.02   1.5  0.9311597  4.6  0.987818
0.03   0.27   1.5  0.8928831  4.4  0.984269
0.06   0.24   1.5  0.8907696  4.6  0.984252
0.15   0.15   1.7  0.8972348  5    0.9817727
0.27   0.03   2    0.9035978  5.9  0.9802517
0.05   0.45   2.1  0.8180835  6.3  0.973544
0.1    0.4    2.2  0.8193441  6.7  0.9727275
0.25   0.25   2.7  0.8314471  8    0.9682091
0.45   0.05   3.6  0.8417671  11   0.9635268
0.07   0.63   3.6  0.7459776  11   0.9657858
0.14   0.56   3.9  0.7491156  12   0.9648231
0.35   0.35   5.1  0.757339   15   0.9520464
0.63   0.07   9    0.7840706  27   0.9443088
0.085  0.765  7.3  0.6888759  22   0.9572472
0.17   0.68   8    0.6884781  24   0.95439
0.425  0.425  12   0.7072184  35   0.9490921
0.765  0.085  28   0.7304629  85   0.9311002
0.095  0.855  22   0.6490665  66   0.9515469
0.19   0.76   25   0.6551128  74   0.9514198
0.475  0.475  38   0.6518351  110  0.9424649
0.855  0.095  140  0.6838344  410  0.9278867
"""

# The cases of Tables II to IV, as modelled in configs/473-l.yaml. The report's simulations had
# only 1,000 replies, so the values were recomputed with long runs of an independent simulator.
# The exception is `formula`, the mean response time by the report's Eq. 3 as Table II prints it.
# Cases 2 and 4 differ from cases 1 and 3 only in their storage.
_CASES = """
case  computer    disc       response  high      medium    low       storage   formula
1     0.1366371   0.4303753  2.74982   2.560361  2.636686  2.828493  368.3697  2.58
2     -           -          -         -         -         -         862.2091  -
3     0.2183383   0.7229164  8.665511  8.035782  8.287362  8.927456  1168.077  10.34
4     -           -          -         -         -         -         2695.781  -
5     0.2156323   0.3566901  2.492229  2.195491  2.297197  2.622791  763.648   2.47
6     0.1070984   0.7093836  15.38575  14.90701  15.06506  15.59903  2415.8    15.23
7     0.09044382  0.5982555  11.1033   10.81687  10.87398  11.24617  1493.388  11.15
8     0.05307678  0.3517646  7.180421  7.029774  7.086345  7.244682  565.7057  7.12
9     0.0706026   0.7017829  21.93265  21.43919  21.66748  22.12539  2302.388  23.07
10    0.06355492  0.6315023  17.81265  17.45436  17.63775  17.94465  1684.009  16.12
11    0.2745601   0.6976882  8.098213  7.267238  7.571887  8.455887  1082.186  7.52
12    0.2118379   0.4473679  3.25126   2.885508  3.021823  3.407697  432.1791  3.16
13    0.3285343   0.7254447  9.474429  8.274493  8.717832  9.988388  1263.822  9.65
14    0.5617798   0.4447309  6.269579  3.61806   4.294571  7.535294  776.9588  6.47
15    0.3828508   0.7026135  9.008731  7.515146  8.043559  9.658381  1191.701  9.83
16    0.506789    0.4458007  5.511106  3.514838  4.055936  6.447838  691.8117  4.63
17    0.6217573   0.4480608  7.419304  3.8034    4.603437  9.193357  909.6587  6.6
18    0.1559186   1.0        inf       inf       inf       inf       inf       6101.86
19    0.1416179   0.9366924  67.39144  66.07526  66.53101  67.96764  14078.34  57.73
20    0.07006069  0.4637225  8.472357  8.22986   8.342976  8.566299  887.2534  8.58
21    0.05289058  0.5255466  13.96449  13.67573  13.82425  14.07088  1100.785  13.66
22    0.3226029   0.5325328  3.244988  2.686275  2.883057  3.488772  1480.423  3.1
23    0.3406229   0.7036434  8.651664  7.460303  7.871839  9.175463  1152.015  8.33
24    0.1666506   0.686978   7.204953  6.818297  6.961689  7.370131  971.4887  7.14
"""

# The half-widths of the 95% intervals of those runs, for the cases that the tests simulate.
_HALF_WIDTHS = """
case  computer  disc     response  high   medium  low     storage
1     0.00028   0.0009   0.0066    0.01   0.01    0.0071  1.3
5     0.00042   0.00076  0.0059    0.011  0.0068  0.0067  2.4
17    0.0015    0.0012   0.047     0.02   0.018   0.066   6.8
"""

# The measure, station and class of each column.
COLUMNS = {
    "computer": ("utilization", "computer", None),
    "disc": ("utilization", "disc", None),
    "response": ("mean_response", None, None),
    "high": ("mean_response", None, "high"),
    "medium": ("mean_response", None, "medium"),
    "low": ("mean_response", None, "low"),
    "storage": ("mean_storage", None, None),
}
SCENARIOS = {f"case-{row['case']}": row for row in table(_CASES)}
HALF_WIDTHS = {f"case-{row['case']}": row for row in table(_HALF_WIDTHS)}


def _wait_tail(row, time):
    classes = {
        "high": {"priority": 1, "arrivals": row["high"], "service": 1},
        "low": {"priority": 2, "arrivals": row["low"], "service": 1},
    }
    return PublishedCase(
        f"tail-{row['high']}-{row['low']}-{row[time]}",
        "Nee (1965), Eq. 11",
        {"classes": classes},
        [Expected(f"wait_within({row[time]})", "stage", "low", row[f"within_{time}"])],
    )


WAIT_TAILS = [_wait_tail(row, time) for row in table(_WAIT_TAILS) for time in ("t1", "t2")]
