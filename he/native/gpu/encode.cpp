// Tables of plain numbers, and the launches that encode plaintexts from them.
#include <algorithm>

#include "../slot_twiddles.hpp"
#include "gpu_backend.hpp"

namespace ciphermax::gpu {
namespace {

// So many plaintexts share the launches of an FFT. Their 16 MiB at N = 2^16 stay in a card's cache.
constexpr Size kPlaintextsAtOnce = 16;
// What a work-item of `encode_slots` keeps in registers.
constexpr u64 kStagesAtOnce = 3;

struct DeviceTable : Table {
  DeviceTable(Size numbers, Size bytes_each, Pool& pool) : Table(numbers, bytes_each), block(pool, words()) {}
  Size words() const { return (count * width + sizeof(u64) - 1) / sizeof(u64); }
  mutable Block block;
};

Block* BlockOfTable(const Table& table) { return &static_cast<const DeviceTable&>(table).block; }

Numbers NumbersOf(const Table* table) {
  return table == nullptr ? Numbers{} : Numbers{BlockOfTable(*table)->address(), table->count, table->width};
}

u64 BitsOf(double value) {
  u64 bits = 0;
  std::memcpy(&bits, &value, sizeof bits);
  return bits;
}

}  // namespace

std::unique_ptr<Table> GpuBackend::AllocateTable(Size count, Size width) {
  // Tables are made outside any recording, and so is this one, which every encoding reads.
  if (!slot_twiddles_) {
    const SlotTwiddles& twiddles = SlotTwiddles::Shared();
    std::vector<double> pairs;
    for (Size i = 0; i < degree() / 2; i++) pairs.insert(pairs.end(), {twiddles.cos[i], twiddles.sin[i]});
    auto table = std::make_unique<DeviceTable>(pairs.size(), sizeof(double), pool_);
    WriteTable(*table, pairs.data());
    slot_twiddles_ = std::move(table);
  }
  return std::make_unique<DeviceTable>(count, width, pool_);
}

void GpuBackend::WriteTable(Table& table, const void* bytes) {
  const auto words = std::make_shared<Words>(static_cast<DeviceTable&>(table).words());
  std::memcpy(words->data(), bytes, table.count * table.width);
  pool_.Place({}, {BlockOfTable(table)}, Pool::Origin::kGiven);
  stream_.Upload(BlockOfTable(table)->address(), words);
}

void GpuBackend::Encode(const Gather& gather, const std::vector<Plaintext>& plaintexts) {
  for (Size first = 0; first < plaintexts.size(); first += kPlaintextsAtOnce) {
    const Size count = std::min(kPlaintextsAtOnce, plaintexts.size() - first);
    const Size terms = Size{2} * gather.period;
    Block integers(pool_, count * terms);
    RoundSlots(integers, gather, &plaintexts[first], count);
    for (Size i = 0; i < count; i++) {
      const Plaintext& plaintext = plaintexts[first + i];
      Reduce(*plaintext.out, plaintext.item, {&integers, i * terms, terms, 1});
    }
  }
}

// Gives two integers for each slot of a period.
void GpuBackend::RoundSlots(Block& integers, const Gather& gather, const Plaintext* plaintexts, Size count) {
  const Size period = gather.period;
  Block work(pool_, count * 2 * period);
  Blocks read{BlockOfTable(*slot_twiddles_)};
  for (const Table* table : {gather.values, gather.gains, gather.inputs, gather.outputs}) {
    if (table != nullptr) read.push_back(BlockOfTable(*table));
  }
  pool_.Place(read, {&work, &integers});

  EncodeTask task{};
  task.values = NumbersOf(gather.values);
  task.gains = NumbersOf(gather.gains);
  task.inputs = NumbersOf(gather.inputs);
  task.outputs = NumbersOf(gather.outputs);
  task.width = gather.width;
  task.row_bits = gather.row_bits;
  task.rotation = gather.rotation;
  task.log_period = task.low = BitLength(period) - 1;
  task.factor = BitsOf(gather.scale / static_cast<double>(period));
  task.twiddles = read[0]->address();
  task.work = work.address();
  task.integers = integers.address();
  do {
    task.stages = std::min(kStagesAtOnce, task.low);
    task.low -= task.stages;
    Words words;
    Append(words, task);
    for (Size i = 0; i < count; i++) {
      const std::optional<u32>& imaginary = plaintexts[i].imaginary;
      Append(words, Offsets{plaintexts[i].real, imaginary.value_or(0), imaginary ? 1U : 0U});
    }
    const Size groups = ((period >> task.stages) - 1) / group_ + 1;
    stream_.Launch(Kernel::kEncodeSlots, words, {groups, count, 1}, 4 * count * period);
  } while (task.low > 0);
}

}  // namespace ciphermax::gpu
