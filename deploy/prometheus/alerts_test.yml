# promtool test rules deploy/prometheus/alerts_test.yml
# Each alert is tried on a peer that deserves it, beside one that nearly does.
rule_files: [alerts.yml]
evaluation_interval: 1m
tests:
  - name: a peer that stays down, not one that restarts
    interval: 1m
    input_series:
      - {series: 'up{job="peerd",instance="a"}', values: 1 0x10}
      - {series: 'up{job="peerd",instance="b"}', values: 1 1 1 1 1 0 0 1x4}
    alert_rule_test:
      - {alertname: PeerdDown, eval_time: 4m}
      - alertname: PeerdDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, job: peerd, instance: a}
            exp_annotations:
              summary: a does not answer
              action: Start it again. After repair-after, other peers make its copies anew.

  - name: half of the peers down, not a quarter
    interval: 1m
    input_series:
      - {series: 'up{job="peerd",instance="a"}', values: 0x10}
      - {series: 'up{job="peerd",instance="b"}', values: 1x4 0x6}
      - {series: 'up{job="peerd",instance="c"}', values: 1x10}
      - {series: 'up{job="peerd",instance="d"}', values: 1x10}
    alert_rule_test:
      - {alertname: PeerdManyDown, eval_time: 4m}
      - alertname: PeerdManyDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Only 50% of the peers answer
              action: Bring peers back. A file whose holders are all away cannot be got.

  - name: a peer without neighbours, once the network has a second
    interval: 1m
    input_series:
      - {series: 'up{job="peerd",instance="a"}', values: 1x20}
      - {series: 'up{job="peerd",instance="b"}', values: 0x9 1x10}
      - {series: 'peerd_neighbours{job="peerd",instance="a"}', values: 0x20}
      - {series: 'peerd_neighbours{job="peerd",instance="b"}', values: _x10 1x10}
    alert_rule_test:
      - {alertname: PeerdIsolated, eval_time: 9m}
      - alertname: PeerdIsolated
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: peerd, instance: a}
            exp_annotations:
              summary: a has no neighbours
              action: Run peerctl status there; it names the cause.

  - name: four restarts, not one
    interval: 1m
    input_series:
      - {series: 'process_start_time_seconds{job="peerd",instance="a"}', values: 0+60x10}
      - {series: 'process_start_time_seconds{job="peerd",instance="b"}', values: 0 60x10}
    alert_rule_test:
      - {alertname: PeerdRestarting, eval_time: 3m}
      - alertname: PeerdRestarting
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: warning, job: peerd, instance: a}
            exp_annotations:
              summary: a keeps restarting
              action: Read its log.

  - name: a store full of copies, not of cache
    interval: 1m
    input_series:
      - {series: 'peerd_store_kept_bytes{job="peerd",instance="a"}', values: 95x20}
      - {series: 'peerd_store_capacity_bytes{job="peerd",instance="a"}', values: 100x20}
      - {series: 'peerd_store_kept_bytes{job="peerd",instance="b"}', values: 50x20}
      - {series: 'peerd_store_used_bytes{job="peerd",instance="b"}', values: 100x20}
      - {series: 'peerd_store_capacity_bytes{job="peerd",instance="b"}', values: 100x20}
    alert_rule_test:
      - {alertname: PeerdStoreNearlyFull, eval_time: 14m}
      - alertname: PeerdStoreNearlyFull
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: peerd, instance: a}
            exp_annotations:
              summary: Pins and copies fill 95% of a
              action: Raise its capacity, add peers or remove files.

  - name: copies that stay short, not those that are repaired
    interval: 1m
    input_series:
      - {series: 'peerd_files_short_of_copies{job="peerd",instance="a"}', values: 2x40}
      - {series: 'peerd_files_short_of_copies{job="peerd",instance="b"}', values: 0x19 2x11 0x9}
    alert_rule_test:
      - {alertname: PeerdFilesShortOfCopies, eval_time: 29m}
      - alertname: PeerdFilesShortOfCopies
        eval_time: 31m
        exp_alerts:
          - exp_labels: {severity: warning, job: peerd, instance: a}
            exp_annotations:
              summary: Files on a have too few copies
              action: Add peers that have room.

  - name: damage that stays, not what is repaired
    interval: 1m
    input_series:
      - {series: 'peerd_files_damaged{job="peerd",instance="a"}', values: 1x20}
      - {series: 'peerd_files_damaged{job="peerd",instance="b"}', values: 0x13 1 1 1 0x4}
    alert_rule_test:
      - {alertname: PeerdFilesDamaged, eval_time: 14m}
      - alertname: PeerdFilesDamaged
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: critical, job: peerd, instance: a}
            exp_annotations:
              summary: a cannot repair damaged files
              action: Run peerctl verify there, and bring the other holders back.

  - name: files that stay lost, not those whose holder comes back
    interval: 1m
    input_series:
      - {series: 'peerd_files_lost{job="peerd",instance="a"}', values: 1x20}
      - {series: 'peerd_files_lost{job="peerd",instance="b"}', values: 0x5 1 1 1 0x10}
    alert_rule_test:
      - {alertname: PeerdFilesLost, eval_time: 4m}
      - alertname: PeerdFilesLost
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, job: peerd, instance: a}
            exp_annotations:
              summary: a has lost files that no peer can repair
              action: Run peerctl status there; it names them. Bring a holder back, or put the originals again.

  - name: a store that cannot write, not one that could not for a moment
    interval: 1m
    input_series:
      - {series: 'peerd_store_writable{job="peerd",instance="a"}', values: 0x20}
      - {series: 'peerd_store_writable{job="peerd",instance="b"}', values: 1x5 0 0 0 1x10}
    alert_rule_test:
      - {alertname: PeerdStoreCannotWrite, eval_time: 4m}
      - alertname: PeerdStoreCannotWrite
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: critical, job: peerd, instance: a}
            exp_annotations:
              summary: The store of a takes no new files
              action: Run peerctl status there; it names the cause, such as a full disk or a missing mount.

  - name: data that is set aside
    interval: 1m
    input_series:
      - {series: 'peerd_store_set_aside_bytes{job="peerd",instance="a"}', values: 4096x20}
      - {series: 'peerd_store_set_aside_bytes{job="peerd",instance="b"}', values: 0x20}
    alert_rule_test:
      - {alertname: PeerdDataSetAside, eval_time: 4m}
      - alertname: PeerdDataSetAside
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, job: peerd, instance: a}
            exp_annotations:
              summary: a has set aside data that belongs to no known file
              action: Check that no file is missing, and then run peerctl verify --discard-set-aside there.

  - name: a repair at the start or later, for an hour each
    interval: 1m
    input_series:
      - {series: 'peerd_store_repairs_total{job="peerd",instance="a"}', values: 1x160}
      - {series: 'peerd_store_repairs_total{job="peerd",instance="b"}', values: 0x80 1x80}
      - {series: 'process_start_time_seconds{job="peerd",instance="a"}', values: 0x160}
      - {series: 'process_start_time_seconds{job="peerd",instance="b"}', values: 0x160}
    alert_rule_test:
      - alertname: PeerdStoreRepaired
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, job: peerd, instance: a}
            exp_annotations:
              summary: The store of a had damaged records, and repaired them
              action: Nothing is lost. Its log names the cause. Unless the power was cut, check the disk.
      - alertname: PeerdStoreRepaired
        eval_time: 90m
        exp_alerts:
          - exp_labels: {severity: warning, job: peerd, instance: b}
            exp_annotations:
              summary: The store of b had damaged records, and repaired them
              action: Nothing is lost. Its log names the cause. Unless the power was cut, check the disk.
      - {alertname: PeerdStoreRepaired, eval_time: 150m}

  - name: new damage, not an old count
    interval: 1m
    input_series:
      - {series: 'peerd_store_damaged_blocks_total{job="peerd",instance="a"}', values: 0x5 1x5}
      - {series: 'peerd_store_damaged_blocks_total{job="peerd",instance="b"}', values: 7x11}
    alert_rule_test:
      - {alertname: PeerdDiskLosingBlocks, eval_time: 5m}
      - alertname: PeerdDiskLosingBlocks
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: peerd, instance: a}
            exp_annotations:
              summary: The disk of a returned damaged blocks
              action: Check the disk. peerctl leave hands the peer's files over.

  - name: many misses, not a few mistyped names
    interval: 1m
    input_series:
      - {series: 'peerd_lookups_total{job="peerd",instance="a",result="miss"}', values: 0x5 1x14 1+10x30}
      - {series: 'peerd_lookups_total{job="peerd",instance="a",result="walk"}', values: 0x20 0+30x30}
    alert_rule_test:
      - {alertname: PeerdLookupsFailing, eval_time: 19m}
      - alertname: PeerdLookupsFailing
        eval_time: 45m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: 25% of the gets find nothing
              action: Look for peers that are down or cut off from the rest.

  - name: a new offender, not an old count
    interval: 1m
    input_series:
      - {series: 'peerd_peers_cut_off_total{job="peerd",instance="a"}', values: 0x5 1x5}
      - {series: 'peerd_peers_cut_off_total{job="peerd",instance="b"}', values: 3x11}
    alert_rule_test:
      - {alertname: PeerdPeerCutOff, eval_time: 5m}
      - alertname: PeerdPeerCutOff
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: peerd, instance: a}
            exp_annotations:
              summary: a cut off a peer that broke the protocol
              action: Its log names the peer. Repair that one, or block it.
