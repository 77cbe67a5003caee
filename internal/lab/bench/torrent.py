"""One libtorrent peer on loopback: MODE seed TORRENT PATH, or MODE get TORRENT PORT."""

import os
import sys

import libtorrent as lt


def new_session(encrypted: bool) -> lt.session:
    policy = int(lt.enc_policy.forced if encrypted else lt.enc_policy.disabled)
    settings = lt.high_performance_seed()
    settings.update(
        listen_interfaces="127.0.0.1:0",
        enable_dht=False,
        dht_bootstrap_nodes="",
        enable_lsd=False,
        enable_upnp=False,
        enable_natpmp=False,
        enable_incoming_utp=False,
        enable_outgoing_utp=False,
        in_enc_policy=policy,
        out_enc_policy=policy,
        allowed_enc_level=int(lt.enc_level.rc4),
        alert_mask=lt.alert_category.status | lt.alert_category.error,
    )
    return lt.session(settings)


def add(session: lt.session, info: lt.torrent_info, folder: str, flags: int) -> lt.torrent_handle:
    params = lt.add_torrent_params()
    params.ti, params.save_path, params.flags = info, folder, flags
    return session.add_torrent(params)


def await_alert(session: lt.session, kind: type) -> None:
    while session.wait_for_alert(120_000):
        if any(isinstance(alert, kind) for alert in session.pop_alerts()):
            return
    sys.exit("libtorrent has stalled")


def seed(session: lt.session, torrent: str, path: str) -> None:
    files = lt.file_storage()
    lt.add_files(files, path)
    maker = lt.create_torrent(files, 0, lt.create_torrent.v1_only)
    lt.set_piece_hashes(maker, os.path.dirname(path))
    with open(torrent, "wb") as out:
        out.write(lt.bencode(maker.generate()))
    add(session, lt.torrent_info(torrent), os.path.dirname(path), 0)
    await_alert(session, lt.torrent_finished_alert)
    print("ready", session.listen_port(), flush=True)
    sys.stdin.readline()


def get(session: lt.session, torrent: str, port: str) -> None:
    info = lt.torrent_info(torrent)
    print("ready", flush=True)
    handle = add(session, info, sys.stdin.readline().rstrip("\n"), 0)
    handle.connect_peer(("127.0.0.1", int(port)))
    await_alert(session, lt.torrent_finished_alert)
    print("done", flush=True)
    sys.stdin.readline()


{"seed": seed, "get": get}[sys.argv[2]](new_session(sys.argv[1] == "encrypted"), *sys.argv[3:])
