// The entry of the thread that background.ts plans on.
import { serveCalls } from '../../jobs/remote-calls.js';
import { choosePlan } from './planner.js';

const functions = { choosePlan };

export type PlanningFunctions = typeof functions;

serveCalls(functions);
