//! nfsslower on real mounts, served over the guest's loopback.

use std::process::Command;

use nsdb_tests::*;

const SETUP: &str = "modprobe -a nfsd nfsv3 nfsv4; mkdir -p /run/{export,v3,v4}
    mount -t tmpfs export /run/export; mount -t tmpfs state /var/lib/nfs; touch /var/lib/nfs/{etab,rmtab}; mkdir /var/lib/nfs/v4recovery
    mount -t nfsd nfsd /proc/fs/nfsd; rpcbind; exportfs -i -o rw,fsid=0,no_root_squash,insecure 127.0.0.1:/run/export
    rpc.mountd; rpc.nfsd --grace-time 10 --lease-time 10 2
    mount -t nfs -o vers=3,nolock 127.0.0.1:/run/export /run/v3; mount -t nfs -o vers=4 127.0.0.1:/ /run/v4";

#[test]
fn every_operation_is_shown_on_both_versions() {
    crate::require_guest();
    tool(Command::new("bash").args([
        "-ec",
        &format!("exec > /run/nfs.log 2>&1; trap 'cat /run/nfs.log > /dev/console' ERR; {SETUP}"),
    ]));
    let (mut target, mut other) = (library_calls(), library_calls());
    let mut touch = |name: &str| drop((target.ask(name), other.ask(&format!("{name}-other"))));
    ["/run/v3/three", "/run/v4/four"].into_iter().for_each(&mut touch);

    let output = bcc_tool(&["nfsslower", "0"], || {
        ["/run/v3/three", "/run/v4/four"].into_iter().for_each(&mut touch)
    });
    assert_contains(&output, "TIME COMM PID T BYTES OFF_KB LAT(ms) FILENAME\n");
    for name in [" three", " four"] {
        for operation in [" O 0 0 ", " W 4096 8 ", " R 4096 8 ", " R -14 0 ", " G 0 0 "] {
            assert!(
                output.lines().any(|line| line.contains(operation) && line.ends_with(name)),
                "{operation}{name} in {output}"
            );
        }
    }
    assert_eq!(bcc_tool(&["nfsslower", "60000"], || touch("/run/v3/three")).lines().count(), 2);

    let pid = target.pid().to_string();
    let csv = bcc_tool(&["nfsslower", "-j", "-p", &pid, "0"], || {
        drop((target.ask("/run/v3/=a,\"b\""), other.ask("/run/v3/other")))
    });
    assert_contains(&csv, &format!(",library_calls,{pid},W,4096,8192,"));
    assert!(csv.lines().skip(1).all(|line| line.ends_with(",\"'=a,\"\"b\"\"\"")), "{csv}");
}
