//! A scripted download, and the verdict on each of its ACKs.

use ack_shaper_core::{
    Reason, Settings,
    Verdict::{self, Hold, Pass},
};

use crate::{
    host::{Daemon, Host, Sight},
    script::{Peers, Script, Step, Step::Data},
    traffic::Traffic,
};

/// A download under a daemon that holds all that it may.
pub struct Download {
    pub traffic: Traffic,
    pub host: Host,
    /// When held ACKs were handed to the daemon.
    pub expiries_ns: Vec<u64>,
    /// How many left in place of a newer one.
    pub exchanges: usize,
    /// The windows that its ACKs were given.
    pub windows: Vec<u16>,
    pub now_ns: u64,
}

impl Download {
    pub fn new(settings: Settings, peers: Peers) -> Self {
        Self {
            traffic: Traffic::of(&Script {
                peers,
                steps: Vec::new(),
            }),
            host: Host::new(
                settings,
                Daemon {
                    is_greedy: true,
                    ..Daemon::default()
                },
            ),
            expiries_ns: Vec::new(),
            exchanges: 0,
            windows: Vec::new(),
            now_ns: 0,
        }
    }

    /// A download whose last ACK is held.
    pub fn holding(peers: Peers) -> Self {
        let mut download = Self::new(Settings::default(), peers);
        assert_eq!(download.play(&[Data(40)]).last(), Some(&Hold));
        download
    }

    pub fn play(&mut self, steps: &[Step]) -> Vec<Verdict> {
        steps.iter().for_each(|&step| self.traffic.play(step));
        let mut verdicts = Vec::new();
        for event in self.traffic.events.drain(..) {
            self.now_ns = event.at_ns;
            self.host.handle(&event, &mut |sight| match sight {
                Sight::Decided(_, verdict, window) => {
                    verdicts.push(verdict);
                    self.windows.push(window);
                }
                Sight::Exchanged(..) => {
                    self.exchanges += 1;
                    verdicts.push(Hold);
                }
                Sight::Expired(now_ns) | Sight::HandedOver(now_ns, _) => {
                    self.expiries_ns.push(now_ns)
                }
                Sight::Released(..) | Sight::Turn(..) => {}
            });
        }
        verdicts
    }

    /// Whether a held ACK follows the last segment out at once.
    pub fn releases_at_once(&mut self) -> bool {
        let mut releases = false;
        self.host.wait(self.now_ns, &mut |_| releases = true);
        releases
    }
}

/// Asserts the fate of each segment that `steps` make the stack send in mid-download.
#[track_caller]
pub fn expect(steps: &[Step], verdicts: &[Verdict]) {
    assert_eq!(Download::holding(Peers::USUAL).play(steps), verdicts);
}

pub fn passes<const N: usize>(reason: Reason) -> [Verdict; N] {
    [Pass(reason); N]
}
