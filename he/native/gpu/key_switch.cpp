// Hybrid key switching: one conversion for all digits of all items, then one launch for all steps.
#include <algorithm>

#include "gpu_backend.hpp"

namespace ciphermax::gpu {
namespace {

int DigitSize(const KeySwitch& request) {
  return (request.AnyKey() != nullptr ? request.AnyKey()->shape.digit_size() : request.input->shape.limbs);
}

}  // namespace

void GpuBackend::SwitchKeys(const std::vector<Buffer*>& outs, const KeySwitch& request) {
  const Shape& shape = outs[0]->shape;
  const Buffer& input = *request.input;
  std::unique_ptr<Buffer> divided;
  if (input.shape.special > 0) {
    divided = Allocate({shape.count, 1, shape.limbs, 0, shape.words});
    DivideRows(AllPolys(*divided), LastPolys(input), input.shape, shape.limbs, shape.limbs);
  }
  const Buffer& switched = divided ? *divided : input;

  const BasisChange& change = BasisChangeOf(DigitConversions(shape, DigitSize(request), ring()), switched.shape);
  const Scratch digits(pool_, shape.count, change.targets.count, degree());
  Convert(digits.view, LastPolys(switched), change, false);

  for (Size first = 0; first < outs.size(); first += kWeighedRows) {
    const auto part = [first](const auto& all) {
      const auto at = [&](Size index) { return all.begin() + std::min(index, all.size()); };
      return std::vector(at(first), at(first + kWeighedRows));
    };
    MultiplyByKeys(part(outs), {&input, request.steps, part(request.weights), request.addend}, switched, digits.view);
  }
}

void GpuBackend::MultiplyByKeys(const std::vector<Buffer*>& outs, const KeySwitch& request, const Buffer& switched,
                                const View& digits) {
  const Shape& shape = outs[0]->shape;
  const Buffer& input = *request.input;
  std::vector<const Buffer*> weights;
  for (const auto& row : request.weights) weights.insert(weights.end(), row.begin(), row.end());

  Blocks read{digits.block, BlockOf(switched)}, written;
  const Size items = shape.count, width = shape.width(), digit_count = (shape.limbs - 1) / DigitSize(request) + 1;
  Size moved = items * (digit_count + 2 * outs.size()) * width * degree();
  const auto reads = [&](const Buffer* buffer, Size limbs) {
    if (buffer == nullptr) return;
    read.push_back(BlockOf(*buffer));
    moved += limbs * buffer->shape.words;
  };
  reads(&input, items * (input.shape.polys - 1) * (shape.limbs + input.shape.special));
  reads(request.addend, items * 2 * width);
  for (const SwitchStep& step : request.steps) reads(step.key, digit_count * 2 * width);
  for (const Buffer* weight : weights) reads(weight, width);
  for (const Buffer* out : outs) written.push_back(BlockOf(*out));
  pool_.Place(read, written);

  Operand last = OperandOf(&switched);
  last.address += LastPolys(switched).offset;
  Words task;
  Append(task, SwitchTask{OperandOf(&input), OperandOf(request.addend), last, digits.rows(),
                          input.shape.special > 0 ? 1U : 0U, static_cast<u64>(DigitSize(request)), request.steps.size(),
                          outs.size(), weights.size()});
  for (const SwitchStep& step : request.steps) Append(task, Step{step.galois, OperandOf(step.key)});
  for (const Buffer* out : outs) Append(task, OperandOf(out));
  for (const Buffer* weight : weights) Append(task, OperandOf(weight));
  stream_.Launch(weights.empty() ? Kernel::kSumSteps : Kernel::kWeighSteps, task, WordGrid(items, width), moved);
}

}  // namespace ciphermax::gpu
