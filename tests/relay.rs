//! A slow network between kbh and a server on loopback.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc;
use std::time::{Duration, Instant};

/// Returns a port that leads to `port` for as long as the program runs. Each direction of a connection takes half of the
/// `round_trip`, and passes at most `rate` bytes a second.
pub(crate) fn relay(port: u16, round_trip: Duration, rate: f64) -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let own = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for near in listener.incoming().flatten() {
            let Ok(far) = TcpStream::connect(("127.0.0.1", port)) else { continue };
            // A real connection costs one round trip before its first byte.
            forward(near.try_clone().unwrap(), far.try_clone().unwrap(), round_trip, round_trip / 2, rate);
            forward(far, near, Duration::ZERO, round_trip / 2, rate);
        }
    });
    own
}

fn forward(mut from: TcpStream, mut to: TcpStream, first: Duration, delay: Duration, rate: f64) {
    let (sender, pieces) = mpsc::channel();
    to.set_nodelay(true).unwrap();
    std::thread::spawn(move || {
        std::thread::sleep(first);
        let mut buffer = vec![0; 64 << 10];
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            let _ = sender.send((Instant::now() + delay, buffer[..count].to_vec()));
            std::thread::sleep(Duration::from_secs_f64(count as f64 / rate));
        }
    });
    std::thread::spawn(move || {
        let _ = pieces.iter().try_for_each(|(due, piece)| {
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            to.write_all(&piece)
        });
        let _ = to.shutdown(Shutdown::Write);
    });
}
