//! The commands of docs/buckets.md, with each host's address replaced by that of a local proxy.

use super::gateway::{KEY, SECRET};
use super::*;
use crate::boot::System;
use crate::manual::{Page, Reader};

const HOSTS: [&str; 3] = ["north", "south", "west"];

#[test]
fn the_manuals_pool_on_three_hosts_is_made_and_taken_over() {
    let cloud = Cloud::new(1, HOSTS.len());
    let system = System::new();
    let reader = Reader::new(&system);
    let mut setup =
        "export EBBFS_KEY_FILE=/tmp/key; echo made-up > /tmp/key; declare -A port\n".to_owned();
    for (host, proxy) in HOSTS.iter().zip(&cloud.endpoints) {
        system.inside(&format!(
            "mkdir -p /etc/ebbfs; printf '%s\\n' '[{host}]' aws_access_key_id={KEY} \
             aws_secret_access_key={SECRET} >> /etc/ebbfs/keys"
        ));
        setup += &format!("port[{host}]={}\n", proxy.port);
    }
    let page = Page::named("buckets.md");
    let scripts = page.blocks.iter().filter(|block| block.language == "sh");
    let [make, take_over, move_disk] = Vec::from_iter(scripts)[..] else {
        panic!("the page has commands that this test does not run");
    };
    let run = |script: &str| {
        let local = script
            .replace("https://$host:7480", "http://127.0.0.1:${port[$host]}")
            .replace("https://north:7480", &format!("http://127.0.0.1:{}", cloud.proxy().port))
            .replace("s3://$bucket/", &format!("s3://{}/$host-$bucket/", cloud.buckets[0]))
            .replace("s3://d3/", &format!("s3://{}/moved/", cloud.buckets[0]));
        assert!(!local.contains("https:"), "{local}");
        reader.run(&format!("{setup}{local}"))
    };

    run(&format!(
        "mkdir /srv/d03; mount -t tmpfs tmpfs /srv/d03; mount /mnt/tank
        ebbfs disk add /mnt/tank /srv/d03
        {}
        umount /mnt/tank; rm -r /var/lib/ebbfs/tank",
        move_disk.text
    ));
    assert!(!cloud.objects("moved/tank/ebbfs.label").is_empty());
    let lose_machine = "echo kept > /mnt/tank/file; umount /mnt/tank; rm -r /var/lib/ebbfs/tank\n";
    run(&[&make.text, lose_machine, &take_over.text].concat());
    assert_eq!(system.inside("cat /mnt/tank/file"), "kept\n");
}
