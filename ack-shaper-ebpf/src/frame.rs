//! Reading frames in TC and XDP programs.

use core::{ffi::c_void, hint::black_box, mem::MaybeUninit, ptr::read_volatile};

use ack_shaper_core::{
    packet::{Bytes, Packet},
    records::HeldFrame,
};
use aya_ebpf::{
    bindings::{__sk_buff, xdp_md},
    helpers::generated::{
        bpf_skb_load_bytes, bpf_skb_pull_data, bpf_xdp_get_buff_len, bpf_xdp_load_bytes,
    },
};

/// Bounds the offsets of direct reads, as the verifier demands.
const MAX_DIRECT_OFFSET: usize = 0x3fff;

/// The part of a frame that a program may read directly, until a helper moves it.
#[derive(Clone, Copy)]
pub struct Linear {
    start: usize,
    end: usize,
}

impl Linear {
    /// The context's 32-bit fields really hold pointers, which the compiler must not narrow.
    #[inline(always)]
    fn new(start: &u32, end: &u32) -> Self {
        // SAFETY: both are references.
        let (start, end) = unsafe { (read_volatile(start), read_volatile(end)) };
        Self {
            start: black_box(start as usize),
            end: black_box(end as usize),
        }
    }

    #[inline(always)]
    fn read<T: Copy, const N: usize>(self, offset: usize) -> Option<[T; N]> {
        let at = self.start + (offset & MAX_DIRECT_OFFSET);
        if offset > MAX_DIRECT_OFFSET || at + N * size_of::<T>() > self.end {
            return None;
        }
        // SAFETY: the words lie before `end`. They may be only 2-aligned, which eBPF allows in
        // packets; reading them as unaligned would compile to single bytes.
        let word = |index: usize| unsafe { read_volatile((at as *const T).add(index)) };
        Some(core::array::from_fn(word))
    }

    /// Adds to the big-endian word at `offset`, and returns the sum.
    #[inline(always)]
    pub fn add(self, offset: usize, amount: u32) -> u32 {
        let Some([word]) = self.read::<u32, 1>(offset) else {
            return 0;
        };
        let sum = u32::from_be(word).wrapping_add(amount);
        // SAFETY: the read has just checked the bounds.
        unsafe { ((self.start + offset) as *mut u32).write_volatile(sum.to_be()) };
        sum
    }

    /// Reads directly or else through `copy`. Unlike pulling the headers, this never changes the packet.
    ///
    /// # Safety
    ///
    /// `copy` must fill its buffer whenever it returns 0.
    #[inline(always)]
    unsafe fn words_or<const N: usize>(
        self,
        offset: usize,
        copy: impl FnOnce(*mut c_void, u32) -> i64,
    ) -> Option<[u32; N]> {
        self.read(offset).or_else(|| {
            let mut words = MaybeUninit::<[u32; N]>::uninit();
            // SAFETY: the caller's promise.
            (copy(words.as_mut_ptr().cast(), 4 * N as u32) == 0)
                .then(|| unsafe { words.assume_init() })
        })
    }

    /// Copies a frame of `len` bytes, 16 at least, that lies wholly in this part and fits. It
    /// calls no helper, so it can run under a lock.
    #[inline(always)]
    fn copy_to(self, frame: &mut HeldFrame, len: usize) {
        const CHUNK: usize = 16;
        let to = frame.words.as_mut_ptr().cast::<u8>();
        let copy_chunk = |offset: usize| {
            if offset <= HeldFrame::CAPACITY - CHUNK
                && let Some([low, high]) = self.read::<u64, 2>(offset)
            {
                // SAFETY: the chunk ends inside `words`. Maps allow unaligned access as packets do.
                unsafe {
                    to.add(offset).cast::<u64>().write_volatile(low);
                    to.add(offset + 8).cast::<u64>().write_volatile(high);
                }
            }
        };
        for index in 0..HeldFrame::CAPACITY / CHUNK {
            if (index + 1) * CHUNK >= len {
                break;
            }
            copy_chunk(index * CHUNK);
        }
        copy_chunk(black_box(len.wrapping_sub(CHUNK)));
        frame.len = len as u16;
    }
}

/// A packet in a TC program. The pointer is the program's context.
#[derive(Clone, Copy)]
pub struct Skb(pub *mut __sk_buff);

impl Skb {
    /// The packet's metadata.
    #[inline(always)]
    pub fn meta(&self) -> &__sk_buff {
        // SAFETY: the context is valid for the whole program.
        unsafe { &*self.0 }
    }

    #[inline(always)]
    pub fn linear(self) -> Linear {
        Linear::new(&self.meta().data, &self.meta().data_end)
    }

    #[inline(always)]
    pub fn is_linear(self) -> bool {
        let linear = self.linear();
        linear.end - linear.start >= self.meta().len as usize
    }

    /// Makes the whole of a short frame linear, and returns whether it is.
    #[inline(always)]
    pub fn linearize(self) -> bool {
        self.is_linear() || self.make_writable()
    }

    /// Makes the whole of a short frame linear and shared with nobody, and returns whether it is.
    #[inline(always)]
    pub fn make_writable(self) -> bool {
        // SAFETY: the context is valid, and no `Linear` is in use.
        unsafe { bpf_skb_pull_data(self.0, self.meta().len) == 0 }
    }

    /// Whether the daemon could send a copy of the frame.
    #[inline(always)]
    pub fn fits(self, packet: &Packet) -> bool {
        !packet.source_routed && self.meta().len as usize <= HeldFrame::CAPACITY
    }

    /// Copies a short, linear frame and what a qdisc may classify it by.
    #[inline(always)]
    pub fn keep(self, window: u16, held: &mut HeldFrame) {
        let meta = self.meta();
        self.linear().copy_to(held, meta.len as usize);
        held.window = window;
        (held.mark, held.priority) = (meta.mark, meta.priority);
        (held.vlan_protocol, held.vlan_tci) = self.vlan_tag();
    }

    /// Whether [`Skb::keep`] would note the same beside the bytes as `held` has.
    #[inline(always)]
    pub fn has_labels_of(self, held: &HeldFrame) -> bool {
        (held.mark, held.priority) == (self.meta().mark, self.meta().priority)
            && (held.vlan_protocol, held.vlan_tci) == self.vlan_tag()
    }

    #[inline(always)]
    fn vlan_tag(self) -> (u16, u16) {
        let meta = self.meta();
        let protocol = if meta.vlan_present != 0 {
            meta.vlan_proto as u16
        } else {
            0
        };
        (protocol, meta.vlan_tci as u16)
    }

    /// Whether a packet socket sent it. Unlike the socket's cookie, this takes no call.
    #[inline(always)]
    pub fn is_from_packet_socket(self) -> bool {
        const AF_PACKET: u32 = 17;
        // SAFETY: the kernel gives a valid socket or null, and every socket has a family.
        unsafe { self.meta().__bindgen_anon_2.sk.as_ref() }.is_some_and(|sk| sk.family == AF_PACKET)
    }

    /// Only what can be read without a call.
    #[inline(always)]
    pub fn linear_bytes(self) -> impl Bytes {
        LinearBytes(self.linear(), move || self.meta().len as usize)
    }

    #[inline(always)]
    pub fn bytes(self) -> impl Bytes {
        SkbBytes(self, self.linear())
    }
}

/// The linear part of a frame, and a way to learn the whole frame's length.
struct LinearBytes<F>(Linear, F);

impl<F: Fn() -> usize> Bytes for LinearBytes<F> {
    #[inline(always)]
    fn wire_len(&self) -> usize {
        self.1()
    }

    #[inline(always)]
    fn words<const N: usize>(&self, offset: usize) -> Option<[u32; N]> {
        self.0.read(offset)
    }
}

struct SkbBytes(Skb, Linear);

impl Bytes for SkbBytes {
    #[inline(always)]
    fn wire_len(&self) -> usize {
        self.0.meta().len as usize
    }

    #[inline(always)]
    fn words<const N: usize>(&self, offset: usize) -> Option<[u32; N]> {
        let Self(Skb(context), linear) = *self;
        // SAFETY: the helper fills `len` bytes or fails.
        unsafe {
            linear.words_or(offset, |to, len| {
                bpf_skb_load_bytes(context.cast(), offset as u32, to, len)
            })
        }
    }
}

/// A packet in an XDP program.
pub struct XdpBytes(*mut xdp_md, Linear);

impl XdpBytes {
    #[inline(always)]
    pub fn new(context: &mut xdp_md) -> Self {
        let linear = Linear::new(&context.data, &context.data_end);
        Self(context, linear)
    }

    /// Only what can be read without a call.
    #[inline(always)]
    pub fn linear_bytes(&self) -> impl Bytes {
        LinearBytes(self.1, || self.wire_len())
    }
}

impl Bytes for XdpBytes {
    #[inline(always)]
    fn wire_len(&self) -> usize {
        // SAFETY: the context is valid for the whole program.
        unsafe { bpf_xdp_get_buff_len(self.0) as u32 as usize }
    }

    #[inline(always)]
    fn words<const N: usize>(&self, offset: usize) -> Option<[u32; N]> {
        let Self(context, linear) = *self;
        // SAFETY: the helper fills `len` bytes or fails.
        unsafe {
            linear.words_or(offset, |to, len| {
                bpf_xdp_load_bytes(context, offset as u32, to, len)
            })
        }
    }
}
