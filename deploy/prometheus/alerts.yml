# Alerts for peers that are scraped under the job name "peerd".
groups:
  - name: peerd
    rules:
      - alert: PeerdDown
        expr: up{job="peerd"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          action: Start it again. After repair-after, other peers make its copies anew.

      - alert: PeerdManyDown
        expr: avg(up{job="peerd"}) < 0.7
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Only {{ $value | humanizePercentage }} of the peers answer"
          action: Bring peers back. A file whose holders are all away cannot be got.

      - alert: PeerdIsolated
        expr: peerd_neighbours == 0 and on () count(up{job="peerd"} == 1) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no neighbours"
          action: Run peerctl status there; it names the cause.

      - alert: PeerdRestarting
        expr: changes(process_start_time_seconds{job="peerd"}[30m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting"
          action: Read its log.

      # A store that is full of cache is healthy, so this looks at what cannot be evicted.
      - alert: PeerdStoreNearlyFull
        expr: peerd_store_kept_bytes / (peerd_store_capacity_bytes > 0) > 0.9
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Pins and copies fill {{ $value | humanizePercentage }} of {{ $labels.instance }}"
          action: Raise its capacity, add peers or remove files.

      - alert: PeerdFilesShortOfCopies
        expr: peerd_files_short_of_copies > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Files on {{ $labels.instance }} have too few copies"
          action: Add peers that have room.

      - alert: PeerdFilesDamaged
        expr: peerd_files_damaged > 0
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot repair damaged files"
          action: Run peerctl verify there, and bring the other holders back.

      - alert: PeerdFilesLost
        expr: peerd_files_lost > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has lost files that no peer can repair"
          action: Run peerctl status there; it names them. Bring a holder back, or put the originals again.

      - alert: PeerdStoreCannotWrite
        expr: peerd_store_writable == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The store of {{ $labels.instance }} takes no new files"
          action: Run peerctl status there; it names the cause, such as a full disk or a missing mount.

      - alert: PeerdDataSetAside
        expr: peerd_store_set_aside_bytes > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has set aside data that belongs to no known file"
          action: Check that no file is missing, and then run peerctl verify --discard-set-aside there.

      # A repair at the start is counted before the first scrape, so it shows as no increase.
      - alert: PeerdStoreRepaired
        expr: peerd_store_repairs_total > 0 and (increase(peerd_store_repairs_total[1h]) > 0 or time() - process_start_time_seconds < 3600)
        labels: {severity: warning}
        annotations:
          summary: "The store of {{ $labels.instance }} had damaged records, and repaired them"
          action: Nothing is lost. Its log names the cause. Unless the power was cut, check the disk.

      - alert: PeerdDiskLosingBlocks
        expr: increase(peerd_store_damaged_blocks_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.instance }} returned damaged blocks"
          action: Check the disk. peerctl leave hands the peer's files over.

      - alert: PeerdLookupsFailing
        expr: >
          sum(rate(peerd_lookups_total{result="miss"}[10m])) / sum(rate(peerd_lookups_total[10m])) > 0.05
          and sum(increase(peerd_lookups_total{result="miss"}[10m])) > 5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the gets find nothing"
          action: Look for peers that are down or cut off from the rest.

      - alert: PeerdPeerCutOff
        expr: increase(peerd_peers_cut_off_total[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cut off a peer that broke the protocol"
          action: Its log names the peer. Repair that one, or block it.
