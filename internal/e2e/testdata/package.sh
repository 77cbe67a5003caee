# Installs, runs, upgrades and purges the package $1. It needs mount, network
# and PID namespaces of its own, and an empty working folder.
set -euxo pipefail
[ $$ = 1 ]
ip link set lo up
mount -t tmpfs tmpfs /run # hides this machine's systemd
mount -t tmpfs tmpfs "$PWD"
cd "$PWD"
for dir in etc usr var lib; do
  [ -L "/$dir" ] && continue
  mkdir "$dir" "$dir.work"
  mount -t overlay overlay -o "lowerdir=/$dir,upperdir=$PWD/$dir,workdir=$PWD/$dir.work" "/$dir"
done
PATH=/usr/sbin:/usr/bin:/sbin:/bin

dpkg --install "$1"
[ "$(dpkg-query --show --showformat '${Version}' peerd)" = '9.8.7~rc1' ]
[ "$(stat --format '%U %a' /var/lib/peerd)" = 'peerd 700' ]
if setpriv --reuid nobody --regid nogroup --clear-groups cat /etc/peerd/config.toml; then exit 1; fi

unit=/lib/systemd/system/peerd.service
[ -z "$(systemd-analyze verify $unit 2>&1 | grep peerd)" ]
systemd-analyze security --offline=true --threshold=15 $unit | tail -1

await() { for _ in $(seq 900); do "$@" >/dev/null 2>&1 && return; sleep 0.1; done; "$@"; }
setpriv --reuid peerd --regid peerd --clear-groups --no-new-privs $(sed -n 's/^ExecStart=//p' $unit) &
await peerctl --data /var/lib/peerd status
peerd --data other --listen /ip4/127.0.0.1/tcp/0 --http off --join "$(peerctl --data /var/lib/peerd invite)" &
await peerctl --data other status
peerctl --data other get "$(peerctl --data /var/lib/peerd put /usr/bin/peerctl --copies 1)" -o copy
cmp /usr/bin/peerctl copy
kill %1 %2
wait %1 %2

echo 'ttl = 50' >>/etc/peerd/config.toml
dpkg --install "$1"
grep 'ttl = 50' /etc/peerd/config.toml
dpkg --purge peerd
[ ! -e /usr/bin/peerd ]
[ ! -e /etc/peerd ]
[ -e /var/lib/peerd/identity.key ]
echo all done
