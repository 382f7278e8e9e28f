# Values from the tests and manuals of other queueing software, grouped by source.
# The layout is described in __init__.py. Tolerances reflect the digits that the source prints.
#
# Where a source gives only two moments of a service time, the model uses a gamma distribution.
# Where classes have different service times in a network, the model uses processor sharing,
# which the product form requires.

R package queueing 0.2.11 (commit 545203f), test-basic-performance-metrics.R:
  mm1-r:
    model: {stations: {desk: {servers: 1}}, classes: {tasks: {arrivals: 0.25, service: 3.0}}}
    values:
      mean_response: 12.0
      mean_wait: 9.0
      mean_number: 3.0
      mean_queue: 2.25
  mm5k12-r:
    model:
      stations: {desk: {servers: 5, capacity: 12}}
      classes: {tasks: {arrivals: 8, service: 0.25}}
    values:
      mean_response: 0.2549332
      mean_number: 2.04 within 0.005
  mm5n12-r:
    model:
      stations: {desk: {servers: 5}}
      classes: {tasks: {population: 12, think: 0.125, service: 0.5}}
    values:
      mean_response: 1.075013
      mean_number: 10.75 within 0.00094
      mean_queue: 5.7501 within 1.8e-05
  erlang-b-15-r:
    model:
      stations: {desk: {servers: 15, capacity: 15}}
      classes: {tasks: {arrivals: 3, service: 4.0}}
    values:
      mean_response: 4.0
      mean_number: 10.97 within 0.00092

GNU Octave package queueing (Marzolla; commit 5de78ea):
  mm4-octave:
    where: inst/qsmmm.m
    model: {stations: {desk: {servers: 4}}, classes: {tasks: {arrivals: 9, service: 0.2}}}
    values:
      mean_queue: 0.105 within 0.0096
      mean_response: 0.212 within 0.0048
  mm4k6-octave:
    where: inst/qsmmmk.m
    model:
      stations: {desk: {servers: 4, capacity: 6}}
      classes: {tasks: {arrivals: 50, service: 0.1}}
    values:
      blocking: 0.293543 within 3.5e-06
  mm1k10-load1-octave:
    where: inst/qsmm1k.m
    model:
      stations: {desk: {servers: 1, capacity: 10}}
      classes: {tasks: {arrivals: 1, service: 1.0}}
    values:
      mean_number: 5.0
  open-lazowska-113:
    where: inst/qnos.m; from Lazowska et al., p. 113
    model:
      stations:
        s1: {service: 0.005, next: {s2: 0.5785123966942148, s3: 0.4132231404958678}}
        s2: {service: 0.03, next: {s1: 1}}
        s3: {service: 0.027, next: {s1: 1}}
      classes: {jobs: {arrivals: 0.3}}
    values:
      utilization at s1: 0.182 within 0.0055
      throughput at s1: 36.3
      mean_number at s1: 0.222 within 0.0046
  open-octave-manual:
    where: doc/queueingnetworks.txi
    model:
      stations:
        s1: {service: 1, next: {s2: 0.3, s3: 0.5}}
        s2: {service: 2, next: {s1: 1}}
        s3: {service: 0.8, next: {s1: 1}}
      classes: {jobs: {arrivals: 0.15}}
    values:
      utilization at s1: 0.75
      utilization at s2: 0.45
      utilization at s3: 0.3
      mean_response at s1: 4.0
      mean_response at s2: 3.6364 within 2.8e-05
      mean_response at s3: 1.1429 within 8.8e-05
      mean_number at s1: 3.0
      mean_number at s2: 0.81818 within 1.3e-05
      mean_number at s3: 0.42857 within 2.4e-05
      throughput at s1: 0.75
      throughput at s2: 0.225
      throughput at s3: 0.375
  closed-jain:
    where: inst/qncsmva.m; from Jain, p. 577
    model:
      stations:
        s1: {service: 0.125, next: {s2: 0.625, s3: 0.3125}}
        s2: {service: 0.3, next: {s1: 1}}
        s3: {service: 0.2, next: {s1: 1}}
      classes: {jobs: {population: 20, think: 4}}
    values:
      mean_response at s1: 0.373 within 0.0027
      mean_response at s2: 4.854 within 0.00021
      mean_response at s3: 0.3 within 0.0034
      mean_number at s1: 1.991 within 0.00051
      mean_number at s2: 16.177 within 6.2e-05
      mean_number at s3: 0.5 within 0.002
  closed-bolch-8.4:
    where: inst/qncsmva.m and qnsolve.m; from Bolch et al., example 8.4
    model:
      stations:
        s1: {servers: 2, service: 0.5, next: {s2: 0.5, s3: 0.5}}
        s2: {service: 0.6, next: {s4: 1}}
        s3: {service: 0.8, next: {s4: 1}}
        s4: {servers: inf, service: 1}
      classes: {jobs: {population: 3, think: 0}}
    values:
      mean_number at s1: 0.624 within 0.0017
      mean_number at s2: 0.473 within 0.0022
      mean_number at s3: 0.686 within 0.0015
      mean_number at s4: 1.217 within 0.00083
      throughput at s1: 1.218 within 0.00083
      throughput at s2: 0.609 within 0.0017
      throughput at s3: 0.609 within 0.0017
      throughput at s4: 1.218 within 0.00083
      utilization at s1: 0.304 within 0.0033
      utilization at s2: 0.365 within 0.0028
      utilization at s3: 0.487 within 0.0021
  closed-cycle-octave:
    where: inst/qnmarkov.m
    model:
      stations: {s1: {service: 5}, s2: {service: 2.5}}
      classes: {jobs: {population: 3, think: 0, route: [s1, s2]}}
    values:
      utilization at s1: 0.9333 within 0.00011
      utilization at s2: 0.4667 within 0.00022
      throughput at s1: 0.1867 within 0.00054
      throughput at s2: 0.1867 within 0.00054
      mean_response at s1: 12.1429 within 8.3e-06
      mean_response at s2: 3.9286 within 2.6e-05
  multi-open-bolch-7.7:
    where: inst/qnom.m; from Bolch et al., example 7.7; 0.451 corrects the book
    model:
      stations: {s1: {discipline: ps}, s2: {discipline: ps}, s3: {discipline: ps}}
      classes:
        a:
          arrivals: 1
          service_at: {s1: 0.125, s2: 0.08333333333333333, s3: 0.0625}
          next: {s1: {s2: 0.4, s3: 0.3}, s2: {s1: 0.6, s3: 0.4}, s3: {s1: 0.5, s2: 0.5}}
        b:
          arrivals: 1
          service_at: {s1: 0.041666666666666664, s2: 0.03125, s3: 0.027777777777777776}
          next: {s1: {s2: 0.3, s3: 0.6}, s2: {s1: 0.7, s3: 0.3}, s3: {s1: 0.4, s2: 0.6}}
    values:
      utilization at s1: 0.833 within 0.0013
      utilization at s2: 0.442 within 0.0023
      utilization at s3: 0.354 within 0.0029
      mean_number at s1 of a: 2.5
      mean_number at s2 of a: 0.342 within 0.003
      mean_number at s3 of a: 0.186 within 0.0054
      mean_number at s1 of b: 2.5
      mean_number at s2 of b: 0.451 within 0.0023
      mean_number at s3 of b: 0.362 within 0.0028
  multi-closed-schwetman:
    where: doc/queueingnetworks.txi; from Schwetman, CSD-TR-355
    model:
      stations: {s1: {discipline: ps}}
      classes:
        a: {population: 15, think: 1, service_at: {s1: 0.025}}
        b: {population: 5, think: 15, service_at: {s1: 0.5}}
    values:
      mean_response at s1 of a: 0.04726 within 0.00022
      mean_response at s1 of b: 0.93374 within 1.1e-05
      mean_number at s1 of a: 0.67688 within 1.5e-05
      mean_number at s1 of b: 0.29301 within 3.5e-05
      throughput at s1 of a: 14.32312
      throughput at s1 of b: 0.3138 within 3.2e-05
  multi-closed-disks:
    where: inst/qncmmva.m; from Schwetman, CSD-TR-330, solved by JMVA
    model:
      stations:
        s1: {servers: inf}
        s2: {discipline: ps}
        s3: {servers: 1}
        s4: {servers: 1}
        s5: {servers: 1}
        s6: {servers: 1}
      classes:
        a:
          population: 40
          think: 0
          service_at: {s1: 5, s2: 0.01, s3: 0.035, s4: 0.035, s5: 0.035, s6: 0.035}
          next:
            s1: {s2: 1}
            s2: {s3: 0.25, s4: 0.25, s5: 0.25, s6: 0.25}
            s3: {s2: 0.1}
            s4: {s2: 0.1}
            s5: {s2: 0.1}
            s6: {s2: 0.1}
        b:
          population: 4
          think: 0
          service_at: {s1: 10, s2: 0.1, s3: 0.035, s4: 0.035, s5: 0.035, s6: 0.035}
          next:
            s1: {s2: 1}
            s2: {s3: 0.25, s4: 0.25, s5: 0.25, s6: 0.25}
            s3: {s2: 0.95}
            s4: {s2: 0.95}
            s5: {s2: 0.95}
            s6: {s2: 0.95}
    values:
      mean_number at s1 of a: 39.457941
      mean_number at s2 of a: 0.192262 within 5.3e-06
      mean_number at s3 of a: 0.087449 within 1.2e-05
      mean_number at s1 of b: 2.772704
      mean_number at s2 of b: 1.008198
      mean_number at s3 of b: 0.054775 within 1.9e-05
      throughput at s1 of a: 7.891588
      throughput at s2 of a: 8.768431
      throughput at s3 of a: 2.192108
      throughput at s1 of b: 0.27727 within 3.7e-06
      throughput at s2 of b: 5.545407
      throughput at s3 of b: 1.386352
  multi-closed-three-tier:
    where: doc/queueingnetworks.txi
    model:
      stations:
        s1: {discipline: ps}
        s2: {discipline: ps}
        s3: {discipline: ps}
        s4: {discipline: ps}
        s5: {discipline: ps}
        s6: {discipline: ps}
      classes:
        a:
          population: 10
          think: 0
          route: [s1, s2, s3, s4, s5, s6]
          service_at: {s1: 12, s2: 14, s3: 23, s4: 20, s5: 80, s6: 31}
        b:
          population: 90
          think: 0
          route: [s1, s2, s3, s4, s5, s6]
          service_at: {s1: 2, s2: 20, s3: 14, s4: 90, s5: 30, s6: 33}
    values:
      throughput of a: 0.0044219 within 2.3e-05
      mean_response of a: 2261.5 within 4.5e-05
      throughput of b: 0.010128 within 9.9e-05
      mean_response of b: 8885.9 within 1.2e-05
      throughput: 0.01455 within 6.9e-05
      mean_response: 6872.7 within 1.5e-05
  mixed-lazowska-148:
    where: inst/qnmix.m; from Lazowska et al., p. 148
    model:
      stations: {s1: {discipline: ps}, s2: {discipline: ps}}
      classes:
        a: {arrivals: 1, route: [s1, s2], service_at: {s1: 0.25, s2: 0.16666666666666666}}
        b: {arrivals: 0.5, route: [s1, s2], service_at: {s1: 0.5, s2: 1}}
        c: {population: 1, think: 0, route: [s1, s2], service_at: {s1: 0.5, s2: 1}}
        d: {population: 1, think: 0, route: [s1, s2], service_at: {s1: 1, s2: 1.3333333333333333}}
    values:
      mean_number at s1 of c: 0.21052631578947367
      mean_number at s2 of c: 0.7894736842105263
      mean_number at s1 of d: 0.2631578947368421
      mean_number at s2 of d: 0.7368421052631579
  mixed-schwetman:
    where: inst/qnmix.m; from Schwetman, CSD-TR-355, figure 10
    model:
      stations: {s1: {servers: 1}, s2: {servers: 1}}
      classes:
        a: {arrivals: 1, service_at: {s1: 0.25, s2: 0.1}}
        b: {population: 3, think: 0, route: [s1, s2], service_at: {s1: 0.25, s2: 0.1}}
    values:
      mean_response at s1 of a: 1.201 within 0.00084
      mean_response at s1 of b: 0.885 within 0.0012
      mean_response at s2 of b: 0.135 within 0.0075
      throughput at s1 of a: 1.0

Queueing Systems Assistance, qsa-calculator (commit de021f6):
  mm2-qsa:
    where: SystemMMnCalculatorTest.java
    model:
      stations: {desk: {servers: 2}}
      classes: {tasks: {arrivals: 0.31, service: 1.6129032258064517}}
    values:
      idle_probability at desk: 0.6
      wait_probability: 0.1
      mean_wait: 0.10752688
      mean_queue: 0.0333333 within 3.1e-06
      mean_response: 1.72043 within 5.9e-06
      number_variance: 0.604444444
      number_equals(3): 0.01875
      wait_within(3): 0.993857878
  erlang-a-k5-qsa:
    where: SystemMMcKRenegingCalculatorTest.java
    model:
      stations: {desk: {servers: 3, capacity: 5}}
      classes: {tasks: {arrivals: 1, service: 0.5, patience: 0.8333333333333334}}
    values:
      idle_probability at desk: 0.606401911
      blocking: 0.00020888513824018445
      mean_number: 0.5007645
      mean_queue: 0.002172405
      mean_wait: 0.002172859
      mean_response: 0.500869143
      utilization at desk: 0.1661973713
      number_variance: 0.502633457
  mg1-qsa:
    where: SystemMG1CalculatorTest.java
    model:
      stations: {desk: {servers: 1}}
      classes: {tasks: {arrivals: 2, service: {dist: gamma, mean: 0.2, sd: 0.2449489742783178}}}
    values:
      mean_number: 0.73333333333
      mean_queue: 0.333333333333
      mean_response: 0.36666666666666664
      mean_wait: 0.16666666667
  mh1-qsa:
    where: SystemMHyper12CalculatorTest.java
    model:
      stations: {desk: {servers: 1}}
      classes:
        tasks:
          arrivals: 1
          service:
            dist: mixture
            parts: [{p: 0.5, dist: exponential, rate: 1.1}, {p: 0.5, dist: exponential, rate: 1.2}]
    values:
      utilization at desk: 0.87121212
      mean_number: 6.775846
      mean_wait: 5.9046345
      mean_response: 6.7758467
  priority-mg1-qsa:
    where: SystemMG1nonPreempCalculatorTest.java
    model:
      stations: {desk: {servers: 1}}
      classes:
        a: {priority: 1, arrivals: 1, service: {dist: gamma, mean: 0.2, sd: 0.2449489742783178}}
        b: {priority: 2, arrivals: 2, service: {dist: gamma, mean: 0.1, sd: 0.5385164807134504}}
        c: {priority: 3, arrivals: 1.1, service: {dist: gamma, mean: 0.2, sd: 0.6}}
    values:
      mean_response: 1.575
      mean_number: 6.4575
      mean_wait of a: 0.71249999
      mean_wait of b: 1.1875
      mean_wait of c: 2.5
  preemptive-mm1-qsa:
    where: SystemMM1PreempCalculatorTest.java
    model:
      stations: {desk: {servers: 1, preemption: resume}}
      classes:
        a: {priority: 1, arrivals: 0.04, service: 4}
        b: {priority: 2, arrivals: 0.12, service: 4}
    values:
      mean_response: 11.1111 within 9.1e-06
      utilization at desk: 0.64
      mean_response of a: 4.76190476190476
      mean_response of b: 13.227513227513228
      mean_wait of a: 0.7619047619
      mean_wait of b: 9.2275 within 1.1e-05
  classes-fcfs-qsa:
    where: SystemMG1nonPriorCalculatorTest.java
    model:
      stations: {desk: {servers: 1}}
      classes:
        a: {arrivals: 1, service: {dist: gamma, mean: 0.2, sd: 0.2449489742783178}}
        b: {arrivals: 2, service: {dist: gamma, mean: 0.1, sd: 0.5385164807134504}}
        c: {arrivals: 0.4, service: {dist: gamma, mean: 0.1, sd: 0.5385164807134504}}
    values:
      mean_wait: 0.7321428
      mean_number: 2.929285
      mean_response of a: 0.9321428
      mean_response of b: 0.8321428
      mean_response of c: 0.8321428

Ciw 3.2.7, the theoretical values in its tests:
  mm3-ps-ciw:
    where: tests/test_processor_sharing.py
    model:
      stations: {desk: {servers: 3, discipline: ps}}
      classes: {tasks: {arrivals: 10, service: 0.08333333333333333}}
    values:
      idle_probability at desk: 0.4321329639889196
      number_equals(1): 0.3601108033240997
      number_equals(3): 0.041679491125474505
      number_equals(8): 6.89302580098244e-05
  priority-ciw:
    where: tests/test_simulation.py
    model:
      stations: {desk: {servers: 1}}
      classes:
        a: {priority: 1, arrivals: 0.2, service: 1}
        b: {priority: 2, arrivals: 0.6, service: 1}
    values:
      mean_response of a: 2.0
      mean_response of b: 6.0

pyworkforce (Arenas; commit ca48925):
  erlang-c-14-pyworkforce:
    where: README.md
    model:
      time_unit: min
      stations: {desk: {servers: 14}}
      classes: {tasks: {arrivals: 100/30min, service: 3 min}}
    values:
      wait_within(20 s): 0.8883500191794669
      utilization at desk: 0.7142857142857143
      wait_probability: 0.1741319335950498
  erlang-c-15-pyworkforce:
    where: test_erlang.py
    model:
      time_unit: min
      stations: {desk: {servers: 15}}
      classes: {tasks: {arrivals: 100/30min, service: 3 min}}
    values:
      wait_within(0.33 min): 0.941 within 0.0011
      utilization at desk: 0.667 within 0.0015
      wait_probability: 0.102 within 0.0099
  erlang-a-13-p3-pyworkforce:
    where: docs/guide/scenarios.md
    model:
      time_unit: min
      stations: {desk: {servers: 13}}
      classes: {tasks: {arrivals: 100/30min, service: 3 min, patience: 3 min}}
    values:
      wait_within(20 s): 0.8751 within 0.00012
      abandonment: 0.0322 within 0.0032

most-queue (Xabarov):
  sjf-80-most-queue:
    where: tests/test_mg1_predictions_table.py; from Mitzenmacher and Shahout 2025, table 3.3
    model:
      stations: {desk: {servers: 1, discipline: sjf}}
      classes: {tasks: {arrivals: 0.8, service: 1.0}}
    values:
      mean_response: 2.882 within 0.00035

LINE solver (commit 04d8084):
  closed-repairmen-line:
    where: ClosedExamplesTest.java, cqn_repairmen
    model:
      stations: {s1: {servers: inf, service: 1, next: {s1: 0.7, s2: 0.3}}, s2: {service: 1.5}}
      classes: {jobs: {population: 10, think: 0}}
    values:
      mean_number at s1: 2.22202732310341
      mean_number at s2: 7.77797267689659
      mean_response at s1: 1.0
      mean_response at s2: 11.6679823511102
      throughput at s1: 2.22202732310341
      throughput at s2: 0.666608196931024

A public forum question, "Poisson Calculation (Erlang C)":
  erlang-c-100:
    model: {stations: {desk: {servers: 100}}, classes: {tasks: {arrivals: 96, service: 1.0}}}
    values:
      wait_probability: 0.5872811
