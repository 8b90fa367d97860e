// Scalar arithmetic for primes of up to 60 bits. It is the reference for every other path, and it documents the
// operations that the templates expect of an arithmetic.
#include "../cpu/elementwise.hpp"

namespace ciphermax {
namespace {

class Portable {
 public:
  using Vector = u64;
  using Sum = u128;
  static constexpr int kLanes = 1;
  static constexpr int kTails = 1;
  static constexpr int kSums = 4;  // That a dot product keeps in registers.
  static constexpr FactorFormat kFormat = FactorFormat::kShoup64;
  // True when words have room for 16q, so that a pass of the NTT reduces once.
  static constexpr bool kRoomy = true;

  explicit Portable(const Prime& prime) : q_(prime.q), one_(prime.one), two64_(prime.two64) {}

  // Load and Store move canonical residues; Get and Put move the lazy form, here [0, 16q).
  static u64 Load(const u64* from) { return *from; }
  static u64 Get(const u64* from) { return *from; }
  static void Put(u64* to, u64 x) { *to = x; }
  // Put, past the caches where the processor can.
  static void Stream(u64* to, u64 x) { *to = x; }
  void Store(u64* to, u64 x) const { StoreProduct(to, Settle(x)); }
  // Stores what Multiply or Settle returned: [0, 2q).
  void StoreProduct(u64* to, u64 x) const { *to = Below(x, q_); }
  // The canonical word of what Fold returned.
  u64 Residue(u64 x) const { return Below(x, q_); }
  // Stores what Fold returned, in a form that Get gives back as a factor for Accumulate.
  void PutFactor(u64* to, u64 x) const { StoreProduct(to, x); }
  static u64 Broadcast(u64 x) { return x; }

  // Where a permutation takes a vector from, given the start of a block and each lane's place in it.
  using Route = u64;
  static Route RouteOf(u64 block, const u64* sources) { return block + *sources; }
  static u64 Gather(const u64* limb, Route route) { return limb[route]; }

  static Factor Constant(Factor factor) { return factor; }
  static Factor Twiddle(const Twiddles& table, int index) { return {table.values[index], table.quotients[index]}; }
  u64 Multiply(u64 x, Factor w) const { return x * w.value - High(x, w.quotient) * q_; }

  // A forward stage moves a word by at most q. Words start near 8q: an input within 2q of it, and any other within q.
  u64 Enter(u64 x) const { return x + 6 * q_; }
  u64 Center(u64 x) const { return Settle(x) + 7 * q_; }
  void Forward(u64& x, u64& y, Factor w) const {
    const u64 product = Multiply(y, w) - q_;
    y = x - product;
    x += product;
  }

  // Anything to [0, 2q). Each inverse stage then doubles the sums, and takes inputs below 8q.
  u64 Settle(u64 x) const { return x - High(x, one_.quotient) * q_; }
  void Inverse(u64& x, u64& y, Factor w) const {
    const u64 difference = x + 8 * q_ - y;
    x += y;
    y = Multiply(difference, w);
  }

  // How many terms a sum holds beside what it started or resumed from.
  static int Capacity(int /*operand_bits*/, int /*prime_bits*/) { return 255; }
  static Sum Start(u64 x) { return x; }
  static Sum Resume(u64 lazy, u64 x) { return static_cast<u128>(lazy) + x; }
  static void Include(Sum& sum, u64 x) { sum += x; }
  static void Accumulate(Sum& sum, u64 x, u64 y) { sum += static_cast<u128>(x) * y; }
  u64 Fold(Sum sum) const {
    return Below(Multiply(static_cast<u64>(sum >> 64), two64_) + Settle(static_cast<u64>(sum)), 2 * q_);
  }

 private:
  static u64 High(u64 x, u64 y) { return static_cast<u64>(static_cast<u128>(x) * y >> 64); }
  static u64 Below(u64 x, u64 bound) { return x - bound < x ? x - bound : x; }

  u64 q_;
  Factor one_, two64_;
};

}  // namespace

const Kernels kPortable60 = KernelsOf<Portable>();

}  // namespace ciphermax
