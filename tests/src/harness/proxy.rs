//! A path to an NVMe/TCP target that can be watched, meddled with and cut. It cannot carry TLS.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;

/// One PDU on its way (NVMe/TCP 1.2 section 3.6.2).
#[derive(Clone, Debug)]
pub struct Pdu {
    /// Which of the proxy's connections it is on, counting from 0.
    pub connection: usize,
    /// All of it.
    pub bytes: Vec<u8>,
}

#[allow(missing_docs, reason = "the names are the specification's")]
impl Pdu {
    pub const IC_RESP: u8 = 1;
    pub const H2C_TERM_REQ: u8 = 2;
    pub const C2H_TERM_REQ: u8 = 3;
    pub const CAPSULE_CMD: u8 = 4;
    pub const CAPSULE_RESP: u8 = 5;
    pub const H2C_DATA: u8 = 6;
    pub const C2H_DATA: u8 = 7;
    pub const R2T: u8 = 9;

    /// Its type.
    #[must_use]
    pub fn kind(&self) -> u8 {
        self.bytes[0]
    }

    /// Whether it is a capsule of the I/O command `opcode`, for namespace 1.
    #[must_use]
    pub fn is_io(&self, opcode: u8) -> bool {
        self.kind() == Self::CAPSULE_CMD && self.bytes[8] == opcode && self.bytes[12] == 1
    }

    /// Its data, and the digest of that if there is one.
    pub fn data(&mut self) -> &mut [u8] {
        let offset = self.bytes[3].into();
        if offset == 0 { &mut [] } else { &mut self.bytes[offset..] }
    }
}

/// What becomes of a PDU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It goes on.
    Pass,
    /// It vanishes, and the connection goes on.
    Lose,
    /// It goes on a byte at a time.
    Trickle,
    /// The path is cut, and it stays in the network until [`Proxy::deliver_late`].
    Strand,
    /// Likewise, but only its queue and the one made before it fall silent, and nobody is told.
    StrandQuietly,
}

type Meddler = Box<dyn FnMut(&mut Pdu) -> Fate + Send>;

#[derive(Default)]
struct State {
    meddler: Option<Meddler>,
    cut: bool,
    /// Each connection's socket to the host and to the target, and whether a cut has ended it.
    connections: Vec<([TcpStream; 2], bool)>,
    stranded: Vec<Pdu>,
}

impl State {
    fn cut(&mut self) {
        self.cut = true;
        for ([host, _], severed) in &mut self.connections {
            let _ = host.shutdown(Shutdown::Both);
            *severed = true;
        }
    }
}

/// Forwards connections from a free port on loopback.
pub struct Proxy {
    address: String,
    state: Arc<Mutex<State>>,
}

impl std::fmt::Debug for Proxy {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Proxy").field(&self.address).finish()
    }
}

fn pump(
    connection: usize,
    mut from: &TcpStream,
    mut to: &TcpStream,
    state: &Mutex<State>,
) -> io::Result<()> {
    to.set_nodelay(true)?;
    loop {
        let mut header = [0; 8];
        from.read_exact(&mut header)?;
        let [_, _, _, _, length @ ..] = header;
        let mut pdu = Pdu { connection, bytes: header.to_vec() };
        pdu.bytes.resize(u32::from_le_bytes(length) as usize, 0);
        from.read_exact(&mut pdu.bytes[header.len()..])?;
        let mut state = state.lock().unwrap();
        if state.connections[connection].1 {
            return Ok(());
        }
        let piece = match state.meddler.as_mut().map_or(Fate::Pass, |meddle| meddle(&mut pdu)) {
            Fate::Pass => usize::MAX,
            Fate::Lose => continue,
            Fate::Trickle => 1,
            Fate::Strand => {
                state.stranded.push(pdu);
                state.cut();
                return Ok(());
            }
            Fate::StrandQuietly => {
                state.stranded.push(pdu);
                state.connections[connection - 1..=connection]
                    .iter_mut()
                    .for_each(|it| it.1 = true);
                return Ok(());
            }
        };
        drop(state);
        pdu.bytes.chunks(piece).try_for_each(|bytes| to.write_all(bytes))?;
    }
}

fn admit(host: TcpStream, target: &str, shared: &Arc<Mutex<State>>) -> io::Result<()> {
    let mut state = shared.lock().unwrap();
    if state.cut {
        return Ok(());
    }
    let (sockets, connection) = ([host, TcpStream::connect(target)?], state.connections.len());
    for side in 0..2 {
        let (from, to) = (sockets[side].try_clone()?, sockets[1 - side].try_clone()?);
        let shared = shared.clone();
        thread::spawn(move || {
            let _ = pump(connection, &from, &to, &shared);
            if !shared.lock().unwrap().connections[connection].1 {
                let _ = to.shutdown(Shutdown::Both);
            }
        });
    }
    state.connections.push((sockets, false));
    Ok(())
}

impl Proxy {
    /// Starts to forward to the host and port `target`.
    #[must_use]
    pub fn start(target: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let (state, target) = (Arc::<Mutex<State>>::default(), target.to_owned());
        let shared = Arc::downgrade(&state);
        thread::spawn(move || {
            while let (Ok((host, _)), Some(shared)) = (listener.accept(), shared.upgrade()) {
                let _ = admit(host, &target, &shared);
            }
        });
        Self { address, state }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Its host and port.
    #[must_use]
    pub fn address(&self) -> &str {
        &self.address
    }

    /// Shows each later PDU to `meddler`, in place of any earlier one.
    pub fn meddle(&self, meddler: impl FnMut(&mut Pdu) -> Fate + Send + 'static) {
        self.state().meddler = Some(Box::new(meddler));
    }

    /// The same, and returns where each PDU is then kept.
    pub fn record(
        &self,
        mut meddler: impl FnMut(&mut Pdu) -> Fate + Send + 'static,
    ) -> Arc<Mutex<Vec<Pdu>>> {
        let record = Arc::<Mutex<Vec<Pdu>>>::default();
        let kept = record.clone();
        self.meddle(move |pdu| {
            let fate = meddler(pdu);
            kept.lock().unwrap().push(pdu.clone());
            fate
        });
        record
    }

    /// Ends the host's connections, and refuses new ones. The target notices nothing.
    pub fn cut(&self) {
        self.state().cut();
    }

    /// Takes connections again.
    pub fn mend(&self) {
        self.state().cut = false;
    }

    /// Sends the stranded PDU to the target, and waits until that has hung up.
    pub fn deliver_late(&self) {
        let mut state = self.state();
        let pdu = state.stranded.pop().expect("no PDU is stranded");
        let mut target = state.connections[pdu.connection].0[1].try_clone().unwrap();
        drop(state);
        let _ = target.write_all(&pdu.bytes).and_then(|()| target.shutdown(Shutdown::Write));
        target.set_read_timeout(Some(super::PATIENCE)).unwrap();
        let _ = io::copy(&mut target, &mut io::sink());
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        if let Ok(state) = self.state.lock() {
            let sockets = state.connections.iter().flat_map(|connection| &connection.0);
            sockets.for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
        }
    }
}
