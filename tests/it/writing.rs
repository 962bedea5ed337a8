//! What the writable mount offers beyond the operations that the model covers.

use serde_json::json;

use crate::support::*;

fn mounted<'a>(sandbox: &'a Sandbox, folder: &str, files: &[(&str, &str)]) -> Project<'a> {
    let project =
        sandbox.npm_project(folder, json!({ "node_modules/a": sandbox.npm_package("a@1.0.0", files, json!({})) }));
    project.ok("install --mode mount");
    project
}

fn python(project: &Project<'_>, script: &str) -> String {
    project.clone().with("SCRIPT", script).sh("cd node_modules/a; python3 -c \"$SCRIPT\"").stdout
}

#[test]
fn mappings_locks_watches_and_special_files_work() {
    needs!("fuse", "python3");
    let sandbox = Sandbox::new();
    let project = mounted(&sandbox, "app", &[("mapped", &"x".repeat(9000))]);
    let script = "
import ctypes, fcntl, mmap, os, socket, struct, subprocess
libc = ctypes.CDLL(None)
watcher = libc.inotify_init()
libc.inotify_add_watch(watcher, b'.', 0x2 | 0x100 | 0x200)
with open('mapped', 'r+b') as file, mmap.mmap(file.fileno(), 0) as pages:
    pages[4094:4098] = b'EDIT'
with open('index.js', 'a') as file:
    file.write('!'); file.flush(); os.fsync(file.fileno()); os.fsync(os.open('.', os.O_RDONLY))
    fcntl.flock(file, fcntl.LOCK_EX); fcntl.lockf(file, fcntl.LOCK_EX)
    for call in ['flock', 'lockf']:
        other = f'import fcntl; fcntl.{call}(open(\"index.js\", \"a\"), fcntl.LOCK_EX | fcntl.LOCK_NB)'
        assert b'BlockingIOError' in subprocess.run(['python3', '-c', other], capture_output=True).stderr
os.mkfifo('fifo'); os.unlink('package.json')
events, data = [], os.read(watcher, 4096)
while data:
    _, mask, _, length = struct.unpack('iIII', data[:16])
    events.append((mask, data[16:16 + length].rstrip(b'\\0').decode())); data = data[16 + length:]
print(events)
server, client = socket.socket(socket.AF_UNIX), socket.socket(socket.AF_UNIX)
server.bind('socket'); server.listen(); client.connect('socket')
unnamed = os.open('.', os.O_TMPFILE | os.O_WRONLY); os.write(unnamed, b'late')
os.link(f'/proc/self/fd/{unnamed}', b'not utf-8 \\xff', src_dir_fd=unnamed, follow_symlinks=True)
assert os.statvfs('.').f_blocks == os.statvfs('../..').f_blocks";
    assert_says!(python(&project, script), "(2, 'index.js')", "(256, 'fifo')", "(512, 'package.json')");
    project.sh("$MOCHI unmount; $MOCHI mount; test -p node_modules/a/fifo; test -S node_modules/a/socket");
    assert_eq!(project.sh("tr -d x < node_modules/a/mapped; cat node_modules/a/not*").stdout, "EDITlate");
}

#[test]
fn pushed_pages_never_cover_a_write() {
    needs!("fuse", "python3");
    let sandbox = Sandbox::new();
    let (names, text) = (Vec::from_iter((0..1500).map(|n| format!("f/{n:04}"))), "o".repeat(4096));
    let project = mounted(&sandbox, "app", &Vec::from_iter(names.iter().map(|name| (name.as_str(), text.as_str()))));
    let script = "
import os
names = sorted(os.listdir('f'))
if os.fork() == 0:
    for name in names[::2]: open('f/' + name).read()
    os._exit(0)
for at, name in enumerate(names[1::2]):
    os.pwrite(file := os.open('f/' + name, os.O_WRONLY | os.O_TRUNC * (at % 2)), b'n' * 4096, 0); os.close(file)
os.wait()";
    python(&project, script);
    for _ in 0..2 {
        let written = names.iter().map(|name| project.read(&format!("node_modules/a/{name}")) == "n".repeat(4096));
        assert!(written.enumerate().all(|(at, is_written)| is_written == (at % 2 == 1)));
        project.sh("$MOCHI unmount; $MOCHI mount");
    }
}

#[test]
fn files_are_pushed_ahead_of_a_reader_of_everything_and_of_no_other() {
    needs!("fuse", "python3");
    let sandbox = Sandbox::new();
    let names =
        Vec::from_iter((0..1200).map(|n| format!("{}/{:03}/{}", ["picked", "all"][n / 600], n / 3 % 200, n % 3)));
    let project = mounted(&sandbox, "app", &Vec::from_iter(names.iter().map(|name| (name.as_str(), name.as_str()))));
    let script = "
import ctypes, mmap, os, time
def is_cached(path):
    with open(path) as file, mmap.mmap(file.fileno(), 0, mmap.MAP_PRIVATE) as pages:
        flag = ctypes.c_char()
        assert ctypes.CDLL(None).mincore(ctypes.byref(ctypes.c_char.from_buffer(pages)), ctypes.c_size_t(1), ctypes.byref(flag)) == 0
        return flag.value[0] & 1
for top, name in [('picked', '2'), ('all', '0')]:
    folders, ahead = [f'{top}/{folder}' for folder in os.listdir(top) if os.listdir(f'{top}/{folder}')], 0
    for path in [f'{folder}/{name}' for folder in folders]:
        ahead += is_cached(path)
        assert open(path).read() == path
        time.sleep(0.002)
    print(top, len(folders), 'none' if ahead == 0 else 'most' if ahead > 100 else ahead)";
    assert_says!(python(&project, script), "picked 200 none", "all 200 most");
}

#[test]
fn a_full_disk_is_enospc_with_nothing_half_copied() {
    needs!("root");
    let sandbox = Sandbox::new();
    sandbox.tmpfs("disk", "2m");
    let large = "x".repeat(1_500_000);
    let project = mounted(&sandbox, "disk/app", &[("large", &large)]);
    let said = |script: &str| project.sh(&format!("{{ {script}; }} 2>&1 || true")).stdout;
    project.sh("head -c 1000000 /dev/zero > node_modules/filler");
    assert_says!(said("echo more | tee -a node_modules/a/large"), "No space left");
    assert_eq!(
        (project.read("node_modules/a/large") == large, &project.json("status")["edited"]),
        (true, &json!(["node_modules/filler"]))
    );
    assert_says!(said("cat /dev/zero >> node_modules/filler"), "No space left");
    assert_says!(said("for i in $(seq 2000); do mkdir node_modules/.d$i || break; done"), "No space left");
    // Deleting still works, and gives the space back.
    project.sh("rm node_modules/filler");
    eventually("there is room", || !said("echo more | tee -a node_modules/a/large").contains("No space"));
    project.sh("$MOCHI unmount; $MOCHI mount");
    assert!(project.read("node_modules/a/large") == large + "more\n");
}

#[test]
fn a_workspaces_members_are_mounted_by_one_daemon_as_the_lock_changes() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let lock = |member: &str| {
        json!({
            "node_modules/m": { "link": true, "resolved": "packages/m" },
            "node_modules/n": { "link": true, "resolved": "packages/n" },
            "packages/m": {},
            "packages/n": {},
            format!("packages/{member}/node_modules/b"): sandbox.npm_package("b@1.0.0", &[], json!({})),
        })
    };
    let project = sandbox.npm_project("app", lock("m"));
    project.sh("mkdir -p packages/m packages/n; $MOCHI install; cd packages/m/node_modules; mkdir .vite; echo edit >> b/index.js");
    assert_eq!(sandbox.mounts(), ["node_modules", "packages/m/node_modules"].map(|path| project.path(path)));
    assert_says!(project.read_dep("packages/m/node_modules/b/index.js"), "edit");
    let pid = project.pid();
    project.npm_lock(lock("n"));
    assert_says!(project.ok("install").stderr, "that copy is now packages/m/node_modules/.mochi-edited/b-1");
    assert_eq!((sandbox.mounts().pop(), sandbox.daemons()), (Some(project.path("packages/n/node_modules")), vec![pid]));
    let left = project.sh("cd packages/m/node_modules; ls -A | xargs; cat .mochi-edited/b-1/*").stdout;
    assert_says!(left, ".mochi-edited .vite\n", "edit", "\"version\"");
}

#[test]
fn a_damaged_record_of_edits_is_named_and_kept() {
    needs!("fuse");
    let sandbox = Sandbox::new();
    let project = mounted(&sandbox, "app", &[]);
    project
        .sh("echo edit >> node_modules/a/index.js; $MOCHI unmount; sed -i '2s/^/x/' node_modules/.mochi-edits/journal");
    assert_says!(project.fails("install"), "M057_MOUNT_E004", "line 2", "move [T]/app/node_modules/.mochi-edits away");
    project.sh("$MOCHI clean; grep -rq edit node_modules/.mochi-edits/data; mv node_modules/.mochi-edits saved; $MOCHI install");
}
